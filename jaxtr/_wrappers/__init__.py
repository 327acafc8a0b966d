"""What stands between a caller's pytrees and transformations, and the driver."""
