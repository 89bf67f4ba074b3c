"""The bootstrap, of a table or of a fit."""
