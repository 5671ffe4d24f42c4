"""Seeded random problems, in variables of order one. Nothing here imports lagfem."""
