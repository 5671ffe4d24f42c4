"""A fixed-grid solver that shares no code with lagfem, and estimates its own error."""
