"""PyMC's kernels, in the core's form and back."""
