"""The tilted likelihood (Tryphonides 2017)."""
