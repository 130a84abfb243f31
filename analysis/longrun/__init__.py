"""Long-run values of a scheduler."""
