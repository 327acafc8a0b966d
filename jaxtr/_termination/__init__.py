"""When a run stops, what is measured at its last point, and the status that follows."""
