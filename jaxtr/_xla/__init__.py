"""What every layer needs of JAX and XLA: control flow, barriers, reductions and settings."""
