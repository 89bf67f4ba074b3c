"""The equation language, and the alignment of data with it."""
