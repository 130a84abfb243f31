"""What the best scheduler does: its key prices and its thresholds."""
