"""The one pool of local worker processes, for studies and experiments."""
