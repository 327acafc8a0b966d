"""Linear algebra and control flow. Nothing here knows of objectives or methods."""
