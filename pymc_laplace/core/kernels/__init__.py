"""Covariance functions of coordinates, each with the reverse of its evaluation."""
