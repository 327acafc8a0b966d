"""Models for problems with `eq` or `ineq`, all built on one composite step."""
