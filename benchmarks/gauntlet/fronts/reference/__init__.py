"""Solvers for these problems, which share no code with lagfem."""
