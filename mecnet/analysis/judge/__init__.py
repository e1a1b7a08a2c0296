"""Predictions held against measurements: verdicts, overloads and steadiness."""
