"""Linear rational-expectations models: their solution, their likelihood, and outside information."""
