"""Nonlocal interaction energies and the sums over pairs that they need."""
