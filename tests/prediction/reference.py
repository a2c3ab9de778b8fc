"""Models with a covariance written out by hand, and prediction from it in plain NumPy."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_laplace as pml

OLD, NEW = 48, 14
_rng = np.random.default_rng(3)
# The first rows are the data, and the others the points. Some of each repeat a site.
XY = _rng.uniform(0, 10, (OLD + NEW, 2))
XY[[40, 41, OLD, OLD + 1, -1]] = XY[[0, 1, 0, 7, -2]]
X = np.column_stack([np.ones(OLD + NEW), _rng.normal(size=OLD + NEW)])
GROUP = np.array(list("abcdef" * 8) + list("abcabfyyzzzcde"))  # y and z are unseen
AREA = np.concatenate([np.arange(OLD) % 12, np.arange(NEW)])  # 12 and 13 have no data
W = np.eye(14, k=1) + np.eye(14, k=-1) + np.eye(14, k=4) + np.eye(14, k=-4)
CHOL = np.array([[0.7, 0.0], [0.2, 0.4]])
KINSHIP = 0.6 ** np.abs(np.subtract.outer(np.arange(14), np.arange(14)))
_signal = 1 + 0.4 * X[:OLD, 1] + np.sin(XY[:OLD, 0] / 2) + np.cos(XY[:OLD, 1] / 2) / 2
COUNTS, VALUES = _rng.poisson(np.exp(_signal)), _rng.normal(_signal, 0.4)


def matern32(ls, a=XY, b=XY):
    r = np.sqrt(3) * cdist(a, b) / ls
    return (1 + r) * np.exp(-r)


def _by_area(K):
    return K[np.ix_(AREA, AREA)]


_ICAR = np.linalg.pinv(np.diag(W.sum(axis=1)) - W)
_SCALED = _ICAR / np.exp(np.log(_ICAR.diagonal()).mean())
_SAME_SITE, _SAME_GROUP = cdist(XY, XY) == 0, GROUP[:, None] == GROUP
_PERIODIC = np.exp(-(np.sin(np.pi * (XY[:, None] - XY) / 6) ** 2).sum(axis=2) / 2)


def _field(**options):
    return pml.Field(XY[:OLD], pm.gp.cov.Matern32(2, ls=3.0), 0.8, **options)


# For each effect: its declaration, its covariance on all the rows, and its entry of `at`
EFFECTS = {
    "field": (lambda: _field(), 0.64 * matern32(3), XY[OLD:]),
    "nugget": (lambda: _field(nugget=0.3), 0.64 * matern32(3) + 0.09 * _SAME_SITE, XY[OLD:]),
    "vecchia": (
        lambda: _field(nugget=0.3, approx=pml.Vecchia(OLD)),
        0.64 * matern32(3) + 0.09 * _SAME_SITE,
        XY[OLD:],
    ),
    "composite": (
        lambda: pml.Field(
            XY[:OLD], pm.gp.cov.Matern32(2, ls=[2.0, 5.0]) * pm.gp.cov.Periodic(2, 6.0, ls=1.0)
        ),
        matern32(1, XY / [2, 5], XY / [2, 5]) * _PERIODIC,
        XY[OLD:],
    ),
    "group": (lambda: pml.Grouped(GROUP[:OLD], 0.5), 0.25 * _SAME_GROUP, GROUP[OLD:]),
    "slopes": (
        lambda: pml.Grouped(GROUP[:OLD], design=X[:OLD], chol=CHOL),
        X @ CHOL @ CHOL.T @ X.T * _SAME_GROUP,
        (GROUP[OLD:], X[OLD:]),
    ),
    "kin": (lambda: pml.Correlated(AREA[:OLD], KINSHIP), _by_area(KINSHIP), AREA[OLD:]),
    "car": (
        lambda: pml.CAR(AREA[:OLD], W, 0.9, 0.8),
        0.81 * _by_area(np.linalg.inv(np.diag(W.sum(axis=1)) - 0.8 * W)),
        AREA[OLD:],
    ),
    "icar": (lambda: pml.ICAR(AREA[:OLD], W, 0.9), 0.81 * _by_area(_ICAR), AREA[OLD:]),
    "bym": (
        lambda: pml.BYM2(AREA[:OLD], W, 0.7, 0.6),
        0.49 * _by_area(0.6 * _SCALED + 0.4 * np.eye(14)),
        AREA[OLD:],
    ),
}
MIXTURES = ["nugget+slopes", "vecchia+group", "field+kin+bym"]
CASES = [*EFFECTS, *MIXTURES]
DATA = {"X": X[OLD:]}


@dataclass(frozen=True)
class Case:
    model: pm.Model
    fit: pml.Fit
    K: np.ndarray
    at: dict


@cache
def case(names, normal=False):
    """Only the coefficients are estimated. The responses are Poisson, or normal with sd 0.4."""
    parts = {name: EFFECTS[name] for name in names.split("+")}
    family, y = (pml.Normal(0.4), VALUES) if normal else (pml.Poisson(), COUNTS)
    with pm.Model() as model:
        eta = pm.Data("X", X[:OLD]) @ pm.Flat("beta", shape=2)
        pml.GLMM(
            "y",
            family,
            eta,
            {name: part[0]() for name, part in parts.items()},
            "laplace",
            observed=y,
        )
    at = {name: part[2] for name, part in parts.items()}
    return Case(model, pml.fit(model), sum(part[1] for part in parts.values()), at)


@cache
def free_field(normal=False):
    """The coefficients, the scale and the range are estimated."""
    family, y = (pml.Normal(0.4), VALUES) if normal else (pml.Poisson(), COUNTS)
    with pm.Model() as model:
        eta = pm.Data("X", X[:OLD]) @ pm.Normal("beta", 0, 3, shape=2)
        cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", 1, 1))
        field = pml.Field(XY[:OLD], cov, pm.HalfNormal("sigma", 2))
        pml.GLMM("y", family, eta, {"field": field}, "laplace", observed=y)
    return Case(model, pml.fit(model, small_sample=False), None, {"field": XY[OLD:]})


def kriging(K, beta, noise=0.16):
    """Simple kriging of the normal responses: the mean and the covariance of the points."""
    weights = np.linalg.solve(K[:OLD, :OLD] + noise * np.eye(OLD), K[:OLD, OLD:]).T
    mean = X[OLD:] @ beta + weights @ (VALUES - X[:OLD] @ beta)
    return mean, K[OLD:, OLD:] - weights @ K[:OLD, OLD:]


def laplace(K, beta, other=0.0):
    """For the counts, on all the rows: the effects' mode, its correction, and their covariance.

    `other` is the covariance of effects that are in the model but not in the prediction.
    """
    total, g = (K + other)[:OLD, :OLD], np.zeros(OLD)
    for _ in range(60):
        mu = np.exp(X[:OLD] @ beta + g)
        R = np.linalg.inv(total + np.diag(1 / mu))
        a = R @ (g + (COUNTS - mu) / mu)
        g += (total @ a - g).clip(-1, 1)
    c = np.diag(total - total @ R @ total)
    correction = K[:, :OLD] @ (np.eye(OLD) - R @ total) @ (-mu * c / 2)
    return K[:, :OLD] @ a, correction, K - K[:, :OLD] @ R @ K[:OLD]
