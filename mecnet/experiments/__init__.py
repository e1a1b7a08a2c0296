"""Combines the other packages into plans, runs, sweeps, comparisons and the paper's figures."""
