"""The fluid LP."""
