"""Statistical models for the data: the bases that tilting starts from."""
