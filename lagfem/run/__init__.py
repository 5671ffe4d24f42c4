"""A whole run: its schedule, observers, folder and checkpoint."""
