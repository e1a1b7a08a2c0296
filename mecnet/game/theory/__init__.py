"""The formulas for delay, and what may be claimed of each."""
