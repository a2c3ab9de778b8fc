"""Approximations of the marginal likelihood, one to a file."""
