"""Maximising the tilted likelihood, checking the maximum, and testing at it."""
