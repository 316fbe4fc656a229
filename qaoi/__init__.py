"""qaoi."""
