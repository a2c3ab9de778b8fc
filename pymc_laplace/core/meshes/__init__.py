"""Triangular meshes in the plane."""
