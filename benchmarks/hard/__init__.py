"""Races in which fronts merge, mass gathers or corners are in the way."""
