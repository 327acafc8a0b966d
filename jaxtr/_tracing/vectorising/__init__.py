"""Turning the iterations of an unrolled Python loop back into operations on arrays."""
