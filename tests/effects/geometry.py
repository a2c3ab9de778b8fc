"""The covariances of fields beside a barrier and on the globe, element by element."""

from itertools import combinations

import numpy as np
import shapely
from scipy.spatial import ConvexHull

import pymc_laplace as pml
from pymc_laplace.tensors.probe import probe

# A thin wall with a bend, an island, and a shore
LAND = [
    shapely.LineString([(0.45, -2), (0.55, 0.4), (0.35, 0.85)]).buffer(0.001, cap_style="flat"),
    shapely.box(0.9, 1.05, 1.1, 1.2),
    shapely.box(-2, -2, -0.05, 2),
]
GLOBE = np.random.default_rng(0).normal(size=(40, 3))
GLOBE /= np.linalg.norm(GLOBE, axis=1, keepdims=True)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def around_land(points, vertices, triangles, metric, sites):
    """The correlation. The first `sites` points set the hair by which the land grows."""
    hair = 1e-7 * np.linalg.norm(np.ptp(points[:sites], axis=0))
    land = shapely.union_all(LAND).buffer(hair, join_style="mitre")
    pieces = [
        (corners, piece)
        for corners in triangles
        for piece in shapely.get_parts(shapely.Polygon(vertices[corners]) - land)
        if piece.area
    ]
    node = {(k, v): (k, v) for k, (corners, _) in enumerate(pieces) for v in corners}
    for (j, (first, a)), (k, (second, b)) in combinations(enumerate(pieces), 2):
        shared = set(first) & set(second)
        if len(shared) == 2 and a.buffer(1e-10).intersection(b).length > 1e-5:
            for v in shared:
                old, new = node[j, v], node[k, v]
                node = {key: new if value == old else value for key, value in node.items()}
    number = {value: i for i, value in enumerate(set(node.values()))}
    n = len(number)
    C, G, A = np.zeros(n), np.zeros((n, n)), np.zeros((len(points), n))
    for k, (corners, piece) in enumerate(pieces):
        own = [number[node[k, v]] for v in corners]
        inverse = np.linalg.inv(np.column_stack([np.ones(3), vertices[corners] @ metric]))
        C[own] += piece.area / 3
        G[np.ix_(own, own)] += piece.area * inverse[1:].T @ inverse[1:]
        rows = np.flatnonzero(shapely.contains_xy(piece, *points.T))
        A[np.ix_(rows, own)] = (
            np.column_stack([np.ones(len(rows)), points[rows] @ metric]) @ inverse
        )
    root = A @ np.linalg.solve(2 * np.diag(C) + G, np.diag(np.sqrt(C)))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def on_globe(degrees, ls):
    """On the mesh of `GLOBE`, by the cotangent formula."""
    x, y, z = GLOBE.T
    vertices = pml.lonlat_to_km(np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)))
    points, n = pml.lonlat_to_km(*degrees.T), len(vertices)
    C, G, A = np.zeros(n), np.zeros((n, n)), np.zeros((len(points), n))
    for own in ConvexHull(vertices).simplices:
        for i, j, k in (np.roll(own, shift) for shift in range(3)):
            a, b = vertices[[j, k]] - vertices[i]
            C[i] += (twice := np.linalg.norm(np.cross(a, b))) / 6
            G[np.ix_([j, k], [j, k])] += a @ b / twice / 2 * np.array([[1, -1], [-1, 1]])
        weights = points @ np.linalg.inv(vertices[own])
        rows = np.flatnonzero((weights > 0).all(axis=1))
        A[np.ix_(rows, own)] = weights[rows] / weights[rows].sum(axis=1, keepdims=True)
    kappa = np.sqrt(2) * 6371 / ls
    H = (kappa**2 + kappa / np.sqrt(1 + 9 * kappa**2)) / 6371**2 * np.diag(C) + G
    return 8 * np.pi / ls**2 * A @ np.linalg.solve(H / C @ H, A.T)


def prior_covariance(field):
    """Between the sites of a field whose parameters are numbers."""
    effect = field._effect
    data = {name: probe(value) for name, value in effect.inputs.items()}
    prior = effect.form.build(data, np.ones(len(data["coords"]), bool)).prior
    return prior.matrix(tuple(map(probe, effect.ordered_parameters)))
