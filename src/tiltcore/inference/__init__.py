"""Statistics that every estimator shares: long-run covariances, sandwiches and tests."""
