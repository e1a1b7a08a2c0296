"""Serves an emulated station to real clients over HTTP."""
