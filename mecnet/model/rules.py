"""The numbers that identify the built-in offloading policies. Each engine has its own implementation of every
policy."""

THRESHOLD, ALWAYS, NEVER, LEARNING, RANDOM, LEAST_LOADED, CLOUD_ONLY = range(7)

FADES_TO = 0.9
"""While a device under the policy `learning` keeps tasks local because its own estimate of δ is high, the
estimate decays towards this share of the announced δ, and stops at δ. A decay towards δ itself would never
arrive, so a device whose θ is on the threshold would offload again only through rounding."""
