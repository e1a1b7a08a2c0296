"""Records in, estimates with intervals out."""
