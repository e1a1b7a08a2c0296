"""Stored results in words, tables, figures and a page."""
