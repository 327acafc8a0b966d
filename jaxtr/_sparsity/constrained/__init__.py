"""The sparse primal-dual matrix of a problem with `eq` or `ineq`."""
