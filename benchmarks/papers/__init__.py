"""Our figures beside the tables of the papers."""
