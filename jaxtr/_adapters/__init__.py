"""The solver, in the interfaces of other libraries."""
