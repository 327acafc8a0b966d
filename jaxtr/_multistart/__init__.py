"""Many solves at once: over devices and hosts, in chunks, with checkpoints."""
