"""Fits a station to the log of a real server, by replaying the log."""
