"""Cost and backlog against V."""
