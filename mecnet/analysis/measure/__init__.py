"""Turns a run's records into estimates with 95% confidence intervals."""
