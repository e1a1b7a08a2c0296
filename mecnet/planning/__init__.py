"""From a scenario to each station's game, and from those games to the stations' plans."""
