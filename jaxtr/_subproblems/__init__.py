"""The trust-region subproblem and its solvers. Nothing here knows of objectives or methods."""
