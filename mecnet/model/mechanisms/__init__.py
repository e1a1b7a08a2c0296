"""Everything that can shape a task's way, one class for each, in files by the part of the way it acts on."""
