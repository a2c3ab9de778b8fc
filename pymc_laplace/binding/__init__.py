"""The PyMC binding: the distribution, its Op, and the declarations that it takes."""
