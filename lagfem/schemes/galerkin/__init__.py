"""Smooth flows on a held mesh, by continuous elements of any degree."""
