"""Basin hopping: walks from minimum to minimum, each in a lane of a batch."""
