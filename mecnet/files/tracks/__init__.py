"""Parsers for the formats of mobility files, which give devices' positions over time."""
