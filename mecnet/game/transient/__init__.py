"""Edge delay when tasks join the CPU at different times: a mean field, corrected by a solvable twin."""
