"""Turns scenario files and their inputs into validated, immutable values in SI units."""
