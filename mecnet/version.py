"""The version of mecnet and of the results that it stores."""

__version__ = "0.4.0"

FORMAT = 2
