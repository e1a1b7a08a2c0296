"""Figures, drawn from stored results alone and sized for one column of a paper."""
