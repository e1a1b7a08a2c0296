"""What theory expects of a run, and how far each prediction can be trusted."""
