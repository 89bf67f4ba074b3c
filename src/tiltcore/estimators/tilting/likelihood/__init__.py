"""The tilt of each row, and from those the log-likelihood and its scores."""
