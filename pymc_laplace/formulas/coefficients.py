"""The variables of the fixed terms, under a default prior that no origin or unit can change.

With Q an orthonormal basis of the design's columns, and n rows, the default is

    Q'(X beta - level) / sqrt(n) ~ Normal(0, s^2 I),

which depends on the space that the columns span, and on nothing else. It is declared term by term,
each given the terms before it and those that have the user's own priors.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy.linalg import solve_triangular

from pymc_laplace.core.columns import cross_product_root, dense, sparse_if_thin, triangle
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import FixedTerm
from pymc_laplace.declaring.priors import WIDE, Priors

NEGLIGIBLE = 1e-12  # beside one, for a coupling that only rounding keeps from zero


def declare_coefficients(
    X: Array, terms: list[FixedTerm], level: float | None, priors: Priors
) -> list[TensorVariable]:
    """A vector for each term. `level` is a typical `X @ beta`, or None beside cutpoints."""
    if priors.legacy:
        return _legacy_coefficients(X, terms, level, priors)
    if level is None:
        X, level = X - X.mean(axis=0), 0.0
    given = [term for term in terms if term.name in priors.given]
    defaults = [term for term in terms if term.name not in priors.given]
    priors.lines.update({term.name: "" for term in terms})  # which sets their order
    values = {term.name: priors.users(term.name, term.labels) for term in given}
    ours, theirs = ([k for term in some for k in term.columns] for some in (defaults, given))
    count, width = len(ours), WIDE * priors.unit

    # The factor of the reversed columns is lower triangular once it is turned back.
    columns, others = sparse_if_thin(X)[:, ours[::-1]], np.c_[X[:, theirs], np.full(len(X), level)]
    if (R := cross_product_root(columns)) is None:
        R = triangle(np.column_stack([dense(columns), others]))[:count]
    else:
        R = np.hstack([R, solve_triangular(R, columns.T @ others, trans="T")])
    R = R[::-1] / np.sqrt(len(X))
    lower, coupling, target = R[:, :count][:, ::-1], R[:, count:-1], R[:, -1]
    weights = np.hstack([coupling, lower])
    inverse = solve_triangular(lower, np.eye(count), lower=True)
    means, sds = inverse @ target, width * np.linalg.norm(inverse, axis=1)
    means[np.abs(means) < 1e-9 * sds] = 0  # as they are printed
    sizes = np.linalg.norm(weights, axis=0)

    earlier, start = [pt.atleast_1d(values[term.name]) for term in given], 0
    for term in defaults:
        rows, before = slice(start, start + len(term.columns)), slice(0, len(theirs) + start)
        root = inverse[rows, rows]
        mean: Any = root @ target[rows]
        if (np.abs(weights[rows, before]) > NEGLIGIBLE * sizes[before]).any():
            mean = mean - pt.dot(root @ weights[rows, before], pt.concatenate(earlier))
        values[term.name] = _normal(mean, width * root * np.sign(root.diagonal()), term)
        priors.describe(term.name, pm.Normal, means[rows], sds[rows])
        earlier.append(pt.atleast_1d(values[term.name]))
        start = rows.stop
    if defaults and len(ours) + len(theirs) > 1:
        yours = " They move with yours, and are shown as if those were 0." if given else ""
        priors.remarks.add(_JOINT + yours)
    return [pt.atleast_1d(priors.register(t.name, values[t.name], t.labels)) for t in terms]


_JOINT = "The default priors of the coefficients are correlated, so that no origin or unit matters."


def _normal(mean: Any, root: Array, term: FixedTerm) -> TensorVariable:
    if term.labels is None:
        return pm.Normal.dist(mean[0], root.item())
    if (np.abs(np.tril(root, -1)) <= NEGLIGIBLE * root.diagonal()[:, None]).all():
        return pm.Normal.dist(mean, root.diagonal(), size=len(root))
    return pm.MvNormal.dist(mean, chol=root)


def _legacy_coefficients(
    X: Array, terms: list[FixedTerm], level: float | None, priors: Priors
) -> list[TensorVariable]:
    """Under the independent priors of format 1."""
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1.0)
    sd, reach = WIDE * priors.unit / spread, float(np.linalg.norm(X.mean(axis=0) / spread))
    coefficients = []
    for term in terms:
        mean = 0.0
        width: Any = sd[list(term.columns) if term.labels else term.columns[0]]
        if level is not None and np.allclose(X[:, term.columns].sum(axis=1), 1):
            mean, width = level, WIDE * priors.unit * max(reach, 1.0)
        prior = priors.prior(term.name, pm.Normal, mean, width, labels=term.labels)
        coefficients.append(pt.atleast_1d(priors.register(term.name, prior, term.labels)))
    return coefficients
