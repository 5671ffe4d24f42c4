"""A mesh with what it carries and what confines it."""
