"""BDF2 coefficients, the state, the history and the choice of step sizes."""
