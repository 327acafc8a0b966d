"""The models for problems with `eq` or `ineq`: a barrier method, and an exact penalty method."""
