"""Differentiating a solution, by its optimality conditions."""
