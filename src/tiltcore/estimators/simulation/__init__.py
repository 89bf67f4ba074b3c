"""Estimation by simulation: the efficient method of moments, simulated moments and indirect inference."""
