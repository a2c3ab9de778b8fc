"""The Gaussian algebra of the effects, in covariance form (dense) and precision form (sparse)."""
