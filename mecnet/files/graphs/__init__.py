"""The formats of network graphs."""
