"""Expectation propagation: a Gaussian site for each cell, matched to its likelihood's moments."""
