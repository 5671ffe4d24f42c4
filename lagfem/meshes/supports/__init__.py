"""Meshing the region where a function is positive."""
