"""Gaussian priors over the values of an effect."""
