"""The formats of files that say where devices are and when."""
