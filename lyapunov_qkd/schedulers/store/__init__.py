"""The model of one store, under the planner and the causal bound: its supply and its uses."""
