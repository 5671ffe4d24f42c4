"""Each family draws one kind of problem."""
