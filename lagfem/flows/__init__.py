"""Flows: the physics, with nothing of time."""
