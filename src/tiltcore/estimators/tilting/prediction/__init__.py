"""What a tilted fit implies: distributions, counterfactuals, forecasts and impulse responses."""
