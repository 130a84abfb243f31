"""How much key rate or store a target needs, and how many terminals a link can carry."""
