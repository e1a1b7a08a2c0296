"""The mechanisms that a scenario can have: one class for each, in files by the stage at which they act."""
