"""The cells of a grid that is turned or curved, as one in degrees is on a projected map."""

import numpy as np
from scipy.spatial import KDTree

from pymc_laplace.core.types import Array

NEIGHBOURS = 14  # enough for cells that are up to five times as long as they are wide
SLACK = 0.25  # of a step, by which the opposite step may differ


def _step(steps: Array, allowed: Array) -> tuple[Array, Array]:
    """The shortest of those allowed, and whether each point has a neighbour the other way too."""
    rows, lengths = np.arange(len(steps)), np.linalg.norm(steps, axis=2)
    first = steps[rows, np.where(allowed, lengths, np.inf).argmin(axis=1)]
    gaps = np.linalg.norm(steps + first[:, None], axis=2)
    opposite = steps[rows, gaps.argmin(axis=1)]
    mirrored = allowed.any(axis=1) & (gaps.min(axis=1) < SLACK * np.linalg.norm(first, axis=1))
    return (first - opposite) / 2, mirrored


def lattice_cells(points: Array) -> Array | None:
    """The corners of a parallelogram around each point, if most lie within a lattice."""
    if len(points) <= NEIGHBOURS:
        return None
    steps = points[KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:]] - points[:, None]
    lengths = np.linalg.norm(steps, axis=2)
    a, along = _step(steps, lengths > 0)
    turned = np.abs(a[:, None, 0] * steps[..., 1] - a[:, None, 1] * steps[..., 0])
    b, across = _step(steps, turned > lengths * np.linalg.norm(a, axis=1)[:, None] / 2)
    if (inside := along & across).mean() < 0.5:
        return None
    nearest = np.flatnonzero(inside)[KDTree(points[inside]).query(points)[1]]
    signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    return points[:, None] + signs @ np.stack([a[nearest], b[nearest]], axis=1)
