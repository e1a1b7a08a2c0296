"""Estimates, their comparison with predictions, the result folder, figures and the report."""
