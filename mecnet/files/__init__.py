"""Reads the input files that a scenario names, in the many forms in which users and tools save them."""
