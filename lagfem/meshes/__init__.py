"""Meshes of simplices: simple shapes, the support of a density, and files."""

from lagfem.meshes.formats.files import read
from lagfem.meshes.shapes import ball, disk, interval, polygon, rectangle
from lagfem.meshes.supports.mesher import support

__all__ = ["ball", "disk", "interval", "polygon", "read", "rectangle", "support"]
