"""The emulated station, served to real clients over HTTP."""
