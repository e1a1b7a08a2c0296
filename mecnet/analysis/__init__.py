"""Measures a run's records, predicts the same figures from theory, and judges how well the two agree."""
