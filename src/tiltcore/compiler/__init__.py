"""From expressions to programs that the kernels run, through one graph that folds and differentiates them."""
