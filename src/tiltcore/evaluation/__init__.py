"""A model's expressions at work: residuals on data, functions of the parameters, and simulated paths."""
