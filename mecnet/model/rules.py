"""The rules that a device may decide by. Each engine has its own code for each."""

THRESHOLD, ALWAYS, NEVER, LEARNING, RANDOM, LEAST_LOADED, CLOUD_ONLY = range(7)

FADES_TO = 0.9
"""A learner's belief fades towards this share of the announced δ, and stops at δ. Aimed at δ itself it would
never arrive, and a device whose θ is on the threshold would come back only by rounding."""
