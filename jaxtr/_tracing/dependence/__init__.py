"""Which outputs of a linear program depend on which of its variables."""
