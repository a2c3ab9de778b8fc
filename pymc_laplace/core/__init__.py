"""The numerical core: NumPy, SciPy and Numba, with no PyMC and no PyTensor."""
