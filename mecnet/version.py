"""The version of mecnet and of the results that it stores."""

__version__ = "0.3.0"

FORMAT = 1
