"""Turns stored results into sentences, tables, figures and an HTML page."""
