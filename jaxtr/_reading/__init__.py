"""Reading a call: its pytrees, its traced functions, and the compiled program that serves it."""
