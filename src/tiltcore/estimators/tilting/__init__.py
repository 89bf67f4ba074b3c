"""The tilted likelihood: a base density, projected onto a model's conditions."""
