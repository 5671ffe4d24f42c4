"""Reference solutions and fixed-grid peers against which lagfem is measured."""
