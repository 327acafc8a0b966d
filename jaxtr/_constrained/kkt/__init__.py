"""The linear algebra of the constrained models: one interface, and its forms."""
