"""The model of one store that the planner and the causal bound share: key in, and its uses."""
