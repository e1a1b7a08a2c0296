"""Builds a run's summary of estimates and predictions, and writes and reads the files of stored results."""
