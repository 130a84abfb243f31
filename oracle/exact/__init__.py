"""Problem P as a constrained average-cost MDP: its optimum J*, and a scheduler that attains it."""
