"""Reads a PyMC model with explicit Gaussian effects, and declares the same one with a GLMM."""
