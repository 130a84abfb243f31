"""How states are listed and numbered."""
