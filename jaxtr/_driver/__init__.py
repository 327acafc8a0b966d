"""The one loop that runs every method, on flat vectors."""
