"""Accepting a step, rejecting it, or changing the mesh."""
