"""Radio, population and arrivals: draws tasks as arrays, in blocks, from named random streams."""
