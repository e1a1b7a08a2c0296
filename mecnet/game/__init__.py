"""The mathematics: priors, delay formulas, equilibrium, pricing and caching."""
