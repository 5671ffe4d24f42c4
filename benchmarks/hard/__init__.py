"""Races in which fronts merge, mass gathers, corners are in the way or patterns form."""
