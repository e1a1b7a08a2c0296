"""The formulas for delay, and the conditions under which each is exact, a bound or an approximation."""
