"""Polyharmonic splines, which interpolate scattered points and have nothing to tune."""

import numpy as np

from pymc_laplace.core.types import Array

ENTRIES = 200_000  # of the distances that are held at once
RANK = 1e-3  # the root mean square of a pattern in many values, below which it is left out


def distances(x: Array, nodes: Array) -> Array:
    squares = np.sum(x**2, axis=1)[:, None] + np.sum(nodes**2, axis=1) - 2 * x @ nodes.T
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _polynomials(x: Array, degree: int) -> Array:
    terms = np.column_stack([np.ones(len(x)), x])
    i, j = np.triu_indices(terms.shape[1])
    return terms if degree == 1 else terms[:, i] * terms[:, j]


def _coefficients(kernel: Array, trend: Array, data: Array) -> list[Array]:
    """Of the kernel's terms, which are orthogonal to the trend, and of the trend."""
    size = trend.shape[1]
    system = np.block([[kernel, trend], [trend.T, np.zeros((size, size))]])
    right = np.concatenate([data, np.zeros((size, *data.shape[1:]))])
    return np.split(np.linalg.solve(system, right), [len(data)])


def _chunks(x: Array, nodes: Array) -> list[Array]:
    return np.array_split(x, len(x) * len(nodes) // ENTRIES + 1)


class RadialSpline:
    """Through a row of values at each node: r^5 beside a quadratic, or r^3 beside a plane."""

    def __init__(self, nodes: Array, values: Array) -> None:
        count, size = nodes.shape
        self.nodes, self.degree = nodes, 2 if count > (size + 1) * (size + 2) else 1
        self.mean = values.mean(axis=0)
        left, lengths, patterns = np.linalg.svd(values - self.mean, full_matrices=False)
        kept = lengths > RANK * np.sqrt(count)
        self.patterns = patterns[kept]
        self.weights, self.trend = _coefficients(*self._terms(nodes), (left * lengths)[:, kept])

    def _terms(self, x: Array) -> tuple[Array, Array]:
        r = distances(x, self.nodes)
        squares = r * r
        return r * (squares if self.degree == 1 else squares**2), _polynomials(x, self.degree)

    def scores(self, x: Array) -> Array:
        """The share of each of its `patterns`."""
        terms = map(self._terms, _chunks(x, self.nodes))
        return np.vstack([kernel @ self.weights + trend @ self.trend for kernel, trend in terms])

    def __call__(self, x: Array) -> Array:
        return self.mean + self.scores(x) @ self.patterns


class HermiteSpline:
    """Through a value and a gradient at each node: r^5 and its slopes, beside a quadratic."""

    def __init__(self, nodes: Array, values: Array, slopes: Array) -> None:
        self.nodes, (count, size) = nodes, nodes.shape
        gap, r = nodes[:, None] - nodes, distances(nodes, nodes)
        first = (5 * r**3)[..., None] * gap
        second = (15 * r)[..., None, None] * gap[..., None] * gap[..., None, :]
        second += (5 * r**3)[..., None, None] * np.eye(size)
        across = -first.reshape(count, -1)
        kernel = np.block(
            [[r**5, across], [across.T, -second.swapaxes(1, 2).reshape(count * size, -1)]]
        )
        ahead, behind = (
            _polynomials((nodes[:, None] + h * np.eye(size)).reshape(-1, size), 2) for h in (1, -1)
        )
        trend = np.vstack([_polynomials(nodes, 2), (ahead - behind) / 2])
        weights, self.trend = _coefficients(kernel, trend, np.append(values, slopes))
        self.weights, self.pulls = weights[:count], weights[count:].reshape(count, size)

    def _at(self, x: Array) -> Array:
        r = distances(x, self.nodes)
        along = x @ self.pulls.T - np.sum(self.nodes * self.pulls, axis=1)
        squares = r * r
        kernel = np.einsum("ij,ij->i", squares * r, squares * self.weights - 5 * along)
        return np.array([kernel + _polynomials(x, 2) @ self.trend, r.min(axis=1)])

    def __call__(self, x: Array) -> Array:
        """Two rows: its values, and the distances to the nearest node."""
        return np.hstack([self._at(chunk) for chunk in _chunks(x, self.nodes)])
