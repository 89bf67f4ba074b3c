"""Markov chain Monte Carlo for posteriors and quasi-posteriors."""
