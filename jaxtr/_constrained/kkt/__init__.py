"""The linear algebra of the constrained models: the `KKTSolver` interface, and its solvers."""
