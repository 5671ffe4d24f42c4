"""A spectral solver for patterns in a box. It uses NumPy alone, and shares no code with lagfem."""
