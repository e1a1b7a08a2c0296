"""The searches for a station's best cache and prices."""
