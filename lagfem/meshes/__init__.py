"""Meshes of simplices: simple shapes, the support of a density, and files."""

from lagfem.meshes.shapes import ball, disk, interval, polygon, rectangle

__all__ = ["ball", "disk", "interval", "polygon", "rectangle"]
