"""How well a solution is determined: its covariance, and profile intervals."""
