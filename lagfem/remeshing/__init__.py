"""Conservative remeshing of 1D and 2D Wasserstein flows."""
