"""Reads tables of any format as columns of text, and converts those columns to numbers, names and times."""
