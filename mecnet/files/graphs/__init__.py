"""Parsers for the file formats of network graphs."""
