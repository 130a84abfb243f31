"""Each scenario's bounds, side by side, and the one that a scheduler may be held to."""
