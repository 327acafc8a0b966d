"""Newton's method for square systems of equations, and its linear solvers."""
