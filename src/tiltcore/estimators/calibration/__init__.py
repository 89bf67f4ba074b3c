"""Minimum distance, when the correlations of the moments are known in part or not at all."""
