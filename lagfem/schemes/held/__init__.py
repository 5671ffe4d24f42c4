"""The schemes whose mesh stands still, and whose unknown is the value at each node."""
