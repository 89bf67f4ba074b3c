"""GMM, generalised empirical likelihood, and inference that survives weak identification."""
