"""Differentiable nonmonotone conic trust-region optimisation for JAX."""
