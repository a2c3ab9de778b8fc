"""A supernodal sparse Cholesky factorisation, with its selected inverse and their derivatives.

A symmetric matrix travels as its plain entries on one fixed pattern: off-diagonals are not doubled.
"""
