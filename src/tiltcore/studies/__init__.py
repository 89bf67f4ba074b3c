"""Monte Carlo studies that can be split, stopped and resumed."""
