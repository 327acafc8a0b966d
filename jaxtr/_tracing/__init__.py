"""Traced functions, all that jaxtr knows of JAX's primitives, and the cache of programs."""
