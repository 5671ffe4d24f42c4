"""Geometry of deformed meshes and their walls, in plain arrays."""
