"""Errors, checks, MPI helpers and recorded expressions, which everything else uses."""
