"""Sends pieces of work, and users' code with them, to other processes or a cluster."""
