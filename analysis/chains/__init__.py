"""A scheduler's Markov chain: its exact long-run values, and proofs in every state."""
