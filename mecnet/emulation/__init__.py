"""Drawn tasks in, records out: the SimPy processes and the compiled engine."""
