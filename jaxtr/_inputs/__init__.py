"""The caller's pytrees, tables and bounds, as plain arrays."""
