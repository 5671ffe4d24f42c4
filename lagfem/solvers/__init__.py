"""Newton's method on PETSc."""
