"""How J* changes with one key of the scenario."""
