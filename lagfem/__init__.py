"""Gradient flows on a mesh that moves with the material."""
