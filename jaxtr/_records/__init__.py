"""What the driver and the parts pass to each other."""
