"""The paper's static randomized oracle: an upper bound on J*, and the scheduler that attains it."""
