"""Sparse curvature: its pattern, its derivatives by colours, and its factorisation on the host."""
