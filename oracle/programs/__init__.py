"""A bound's LP as an object that can be changed and solved directly."""
