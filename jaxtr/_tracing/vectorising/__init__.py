"""Turning the many turns of an unrolled Python loop back into operations on arrays."""
