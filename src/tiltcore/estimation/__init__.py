"""What every estimator shares: it states a problem, and this package searches, builds the fit and tests it."""
