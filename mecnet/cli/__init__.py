"""The mecnet command."""
