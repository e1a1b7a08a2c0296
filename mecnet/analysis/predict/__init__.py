"""Predicts a run's figures from theory, and labels each prediction as exact, a bound or an approximation."""
