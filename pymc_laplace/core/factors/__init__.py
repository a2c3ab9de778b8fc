"""Cholesky factors of a symmetric matrix that is given by its entries on a fixed pattern."""
