"""A model's conditions under a base density: what tilting and optimal instruments share."""
