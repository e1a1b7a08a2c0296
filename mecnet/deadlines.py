"""When a deadline counts as met, for the engines and the statistics alike."""

DEADLINE_SLACK = 1e-9
"""A task whose delay is at most its deadline times 1 + this has met it, however its stages were rounded."""
