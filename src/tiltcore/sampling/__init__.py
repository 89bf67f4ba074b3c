"""The bootstrap, Markov chains and Monte Carlo studies."""
