"""When the mesh changes, and why: monitors measure `Facts`, and `decide` answers them."""
