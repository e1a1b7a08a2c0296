"""Records in; estimates, predictions and verdicts out."""
