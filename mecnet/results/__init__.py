"""Estimates beside predictions, and the files that they are stored in."""
