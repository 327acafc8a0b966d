"""Factorisations, and operations on vectors and matrices."""
