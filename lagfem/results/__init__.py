"""A solution, its files and its pictures."""
