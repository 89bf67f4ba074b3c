"""The equation language: from the user's text to expression trees, and the Model that holds them."""
