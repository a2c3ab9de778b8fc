"""Triangular meshes: in the plane, on the globe, and cut by a barrier."""
