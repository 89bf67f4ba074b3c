"""From expression trees to programs that the kernels run, with their derivatives."""
