"""Gaussian effects, each given by a covariance or by a sparse precision."""
