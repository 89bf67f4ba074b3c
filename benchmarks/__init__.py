"""Benchmarks for asv. Those named `track_` report ratios measured within one run."""
