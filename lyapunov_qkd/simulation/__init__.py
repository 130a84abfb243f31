"""Running schedulers on traces, and what a run leaves: its metrics and history."""
