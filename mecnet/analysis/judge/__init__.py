"""Compares a run's predictions with its measurements, and checks it for overloads and for a steady state."""
