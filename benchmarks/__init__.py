"""The measurements behind the docs: `python -m benchmarks.NAME` makes one table."""
