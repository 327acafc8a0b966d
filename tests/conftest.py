"""Settings for every test: float64, and short compile times."""

import os

# Compiling dominates the suite, and these programs are too small to repay LLVM's optimiser.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax

jax.config.update("jax_enable_x64", True)
