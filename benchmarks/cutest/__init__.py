"""The CUTEst scoreboard: `python -m benchmarks.cutest --help`."""
