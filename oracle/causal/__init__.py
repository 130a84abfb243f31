"""A lower bound on the expected cost of every scheduler that does not see the future."""
