"""Draws the devices, their radio links and their tasks, in blocks of arrays, from named random streams."""
