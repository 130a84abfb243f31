"""A feeder, its fleet, and what lost messages do to its power."""
