"""Projections, integration rules, optimisers and covariance estimators."""
