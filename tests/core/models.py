"""Small models of every kind, each as the core sees it and as tests/naive.py does."""

import tracemalloc
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_laplace as pml
from pymc_laplace.core.families.beta import BetaFamily
from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.core.families.gamma import GammaFamily
from pymc_laplace.core.families.negative_binomial import NegativeBinomialFamily
from pymc_laplace.core.families.normal import NormalFamily
from pymc_laplace.core.families.poisson import PoissonFamily
from pymc_laplace.core.marginal import Marginal, Spec
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Data, Parameters
from pymc_laplace.tensors.interpreter import Interpreter
from tests import naive

# name: (family, a dispersion)
FAMILIES = {
    "poisson": (PoissonFamily(), 1.0),
    "logit": (BinomialFamily("logit"), 1.0),
    "probit": (BinomialFamily("probit"), 1.0),
    "cloglog": (BinomialFamily("cloglog"), 1.0),
    "negative_binomial": (NegativeBinomialFamily(), 3.0),
    "gamma": (GammaFamily(), 4.0),
    "beta": (BetaFamily(), 12.0),
    "normal": (NormalFamily(), 0.7),
}


def own_inputs(family, n, phi):
    """The family's data and its parameters."""
    form = FAMILIES[family][0]
    return (np.asarray(n, float),) * len(form.data_names), (phi,) * len(form.roles)


ROWS, SITES = 40, 14
_rng = np.random.default_rng(1)
POINTS = 2 * _rng.random((SITES, 2))
SITE = _rng.permutation(np.arange(ROWS) % SITES)
XY = POINTS[SITE]
A, B = _rng.integers(6, size=ROWS), _rng.integers(4, size=ROWS)
DESIGN = np.column_stack([np.ones(ROWS), _rng.integers(-1, 2, ROWS), _rng.normal(0, 0.6, ROWS)])
X = np.column_stack([np.ones(ROWS), SITE % 2, _rng.integers(2, size=ROWS)])
LOADINGS = _rng.normal(0, 0.3, (SITES + 2, SITES + 4))

# Two components and two islands. Areas 14 to 16, of which the last is an island, have no data.
W = np.zeros((17, 17))
for _i, _j in [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4), (4, 14), (14, 5), (5, 6), (6, 7)]:
    W[_i, _j] = W[_j, _i] = 1
for _i, _j in [(8, 9), (9, 10), (10, 11), (11, 12), (12, 15), (15, 8), (9, 12)]:
    W[_i, _j] = W[_j, _i] = 0.5 + _i % 2

THETA = np.array([0.7, 0.9, 0.35, 0.6, 1.4, 0.45])
gp, R = pm.gp.cov, naive.distances(XY)


def same(labels):
    return 1.0 * (labels[:, None] == labels)


def by_row(K):
    return K[np.ix_(SITE, SITE)]


def field(kernel, k, nugget=False, approx=None):
    """t[0] is sigma, and t[2] the nugget."""
    return (
        lambda t: [pml.Field(XY, kernel(t), t[0], t[2] if nugget else None, approx)],
        lambda t: t[0] ** 2 * k(t) + nugget * t[2] ** 2 * same(SITE),
    )


def slopes(k, rank):
    """k correlated coefficients, whose covariance has this rank."""
    mask = np.tri(k) * (np.arange(k) < rank)
    entries = np.array([[0, 0, 0], [2, 3, 0], [5, 2, 0]])[:k, :k]

    def covariance(t):
        loading = DESIGN[:, :k] @ (t[entries] * mask)
        return same(A) * (loading @ loading.T)

    return lambda t: [pml.Grouped(A, design=DESIGN[:, :k], chol=t[entries] * mask)], covariance


def correlated(rank):
    K, ridge = LOADINGS[:, :rank] @ LOADINGS[:, :rank].T, np.outer(LOADINGS[:, -1], LOADINGS[:, -1])
    return (
        lambda t: [pml.Correlated(SITE, t[0] * K + t[2] * ridge)],
        lambda t: by_row(t[0] * K + t[2] * ridge),
    )


def intercepts(labels, j):
    return lambda t: [pml.Grouped(labels, t[j])], lambda t: t[j] ** 2 * same(labels)


def mixture(*parts):
    return (
        lambda t: [effect for declare, _ in parts for effect in declare(t)],
        lambda t: sum(covariance(t) for _, covariance in parts),
    )


def _periodic(t):
    lag = np.sin(np.pi * (XY[:, None] - XY) / (3 * t[4])) / t[3]
    return np.exp(-(lag**2).sum(axis=2) / 2)


# name: (the PyMC kernel, the correlation by row)
KERNELS = {
    "matern12": (lambda t: gp.Matern12(2, t[1]), lambda t: np.exp(-R / t[1])),
    "matern32": (lambda t: gp.Matern32(2, t[1]), lambda t: naive.matern(R / t[1], 1.5)),
    "matern52": (lambda t: gp.Matern52(2, t[3]), lambda t: naive.matern(R / t[3], 2.5)),
    "bessel": (lambda t: pml.Matern(2, t[1], 0.8), lambda t: naive.matern(R / t[1], 0.8)),
    "spherical": (lambda t: pml.Spherical(2, t[4]), lambda t: naive.spherical(R / t[4])),
    "anisotropic": (
        lambda t: gp.Matern32(2, t[3:5]),
        lambda t: naive.matern(naive.distances(XY, t[3:5]), 1.5),
    ),
    "sum": (
        lambda t: t[5] * gp.ExpQuad(2, t[4]) + gp.Exponential(2, t[3]) + gp.WhiteNoise(t[2]),
        lambda t: (
            t[5] * np.exp(-((R / t[4]) ** 2) / 2) + np.exp(-R / 2 / t[3]) + t[2] ** 2 * (R == 0)
        ),
    ),
    "product": (
        lambda t: gp.Matern12(2, t[1], active_dims=[0]) ** t[4] * gp.RatQuad(2, t[5], t[3]),
        lambda t: (
            np.exp(-t[4] * naive.distances(XY[:, :1], t[1]))
            * (1 + (R / t[3]) ** 2 / (2 * t[5])) ** -t[5]
        ),
    ),
    "traced": (
        lambda t: gp.Periodic(2, 3 * t[4], t[3]) * gp.Matern12(2, t[1]),
        lambda t: _periodic(t) * np.exp(-R / t[1]),
    ),
}
ALL = pml.Vecchia(SITES - 1)
CAR = lambda t: [pml.CAR(SITE, W, t[0], t[3])], lambda t: t[0] ** 2 * by_row(naive.car(W, t[3]))
ICAR = lambda t: [pml.ICAR(SITE, W, t[3])], lambda t: t[3] ** 2 * by_row(naive.icar(W))
BYM2 = lambda t: [pml.BYM2(SITE, W, t[0], t[5])], lambda t: t[0] ** 2 * by_row(naive.bym2(W, t[5]))

# name: (the effects, their covariance by row), both as functions of the parameters t
EFFECTS = {
    "none": (lambda t: [], lambda t: np.zeros((ROWS, ROWS))),
    **{f"field-{name}": field(*kernel) for name, kernel in KERNELS.items()},
    "field-nugget": field(*KERNELS["matern32"], nugget=True),
    "field-singular": field(
        lambda t: gp.Linear(2, t[3:5]), lambda t: (XY - t[3:5]) @ (XY - t[3:5]).T
    ),
    **{
        f"vecchia-{name}": field(*KERNELS[name], approx=ALL)
        for name in ("matern32", "anisotropic", "sum", "product", "traced")
    },
    "vecchia-nugget": field(*KERNELS["matern12"], nugget=True, approx=ALL),
    "intercepts": intercepts(A, 0),
    "two-slopes": slopes(2, 2),
    "three-slopes": slopes(3, 3),
    "singular-slopes": slopes(2, 1),
    "crossed": mixture(intercepts(A, 0), intercepts(B, 3)),
    "nested": mixture(intercepts(B, 0), intercepts(2 * B + A % 2, 2)),
    "correlated": correlated(SITES + 3),
    "correlated-singular": correlated(4),
    "car": CAR,
    "icar": ICAR,
    "bym2": BYM2,
    "field+groups": mixture(field(*KERNELS["matern12"], nugget=True), intercepts(A, 3)),
    "groups+vecchia": mixture(slopes(2, 2), field(*KERNELS["matern32"], approx=ALL)),
    "icar+correlated+groups": mixture(ICAR, correlated(SITES + 3), intercepts(B, 2)),
    "two-fields+bym2": mixture(field(*KERNELS["matern12"]), BYM2, field(*KERNELS["spherical"])),
}


def build(family, y, eta, effects, method=None, n=1, phi=1.0):
    """The core's model and its parameters, from effects that are declared with numbers."""
    effects = [effect._effect for effect in effects]
    names, cores = tuple(map(str, range(len(effects)))), tuple(e.spec for e in effects)
    data = tuple(tuple(Interpreter([], list(e.inputs.values()))()) for e in effects)
    params = tuple(tuple(Interpreter([], e.ordered_parameters)()) for e in effects)
    y, eta, n, phi = (np.asarray(a, float) for a in (y, eta, n, phi))
    spec = Spec(FAMILIES[family][0], names, cores, method or Laplace())
    n, phi = own_inputs(family, n, phi)
    return Marginal(spec, Data(y, np.ones(()), n, data)), Parameters(eta, phi, params)


def evaluate(*args, **kwargs):
    marginal, params = build(*args, **kwargs)
    return marginal.evaluate(params, gradient=True)


@dataclass(frozen=True)
class Clusters:
    """Simulated rows in groups of one size, with an intercept and perhaps a covariate."""

    family: str
    groups: int
    size: int
    sigma: float
    beta: tuple = (0.3, 0.5)
    seed: int = 0

    @cached_property
    def data(self):
        """The responses, the design and the groups."""
        rng, group = np.random.default_rng(self.seed), np.repeat(np.arange(self.groups), self.size)
        X = np.column_stack([np.ones(len(group)), rng.normal(size=len(group))])[:, : len(self.beta)]
        f = X @ self.beta + rng.normal(0, self.sigma, self.groups)[group]
        return naive.simulate(self.family, f, 1, 1.0, rng), X, group

    def model(self):
        y, X, group = self.data
        family = {"poisson": pml.Poisson, "logit": pml.Bernoulli}[self.family]()
        with pm.Model() as model:
            eta = X @ pm.Flat("beta", shape=len(self.beta))
            pml.GLMM(
                "y",
                family,
                eta,
                {"g": pml.Grouped(group, pm.HalfFlat("sigma"))},
                "laplace",
                observed=y,
            )
        return model

    def build(self, method=None, sigma=None):
        y, X, group = self.data
        effects = [pml.Grouped(group, sigma or self.sigma)]
        return build(self.family, y, X @ self.beta, effects, method)

    def exact(self, theta=None):
        """The log-likelihood at (beta, sigma)."""
        (y, X, group), (*beta, sigma) = (
            self.data,
            [*self.beta, self.sigma] if theta is None else theta,
        )
        return naive.grouped_loglik(self.family, y, X @ beta, group, sigma)

    def plain(self, theta):
        y, X, group = self.data
        return naive.Model(self.family, y, X @ theta[:-1], theta[-1] ** 2 * same(group))


def flat(values, names=("beta", "sigma")):
    """`fit.params` or `fit.se` as one vector."""
    return np.hstack([values[name] for name in names])


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@cache
def declared(effect):
    """The core's effects, their data, and the function from t to their parameters."""
    t = pt.vector("t", shape=THETA.shape)
    effects = [e._effect for e in EFFECTS[effect][0](t)]
    data = tuple(tuple(Interpreter([], list(e.inputs.values()))()) for e in effects)
    functions = [Interpreter([t], e.ordered_parameters) for e in effects]
    return tuple(e.spec for e in effects), data, lambda t: tuple(tuple(f(t)) for f in functions)


@dataclass(frozen=True)
class Case:
    """Rows have weights, and one site has none. `t` moves every parameter along a line."""

    effect: str
    family: str
    reml: bool = False
    weighted: bool = True

    @cached_property
    def _numbers(self):
        rng, phi = np.random.default_rng(2), FAMILIES[self.family][1]
        eta, phi = rng.normal(0, 0.4, ROWS), phi * rng.uniform(0.7, 1.3, ROWS)
        n = rng.integers(1, 5, ROWS) if isinstance(FAMILIES[self.family][0], BinomialFamily) else 1
        y = naive.simulate(self.family, eta + 0.6 * rng.normal(size=SITES)[SITE], n, phi, rng)
        weights = rng.choice([0.5, 1, 2], ROWS) * (SITE != 3) if self.weighted else np.ones(ROWS)
        direction = [rng.normal(size=ROWS), rng.normal(size=ROWS), rng.uniform(0.3, 1, len(THETA))]
        return y, n, weights, eta, phi, direction

    def _at(self, t):
        *_, eta, phi, (a, b, c) = self._numbers
        return eta + t * a, phi * np.exp(t * b), THETA * np.exp(t * c)

    def params(self, t=0.0):
        eta, phi, theta = self._at(t)
        return Parameters(eta, own_inputs(self.family, 1, phi)[1], declared(self.effect)[2](theta))

    def marginal(self, method=None, dense=None):
        """`dense` picks the solver, for a method that takes either."""
        (y, n, weights, *_), (effects, data, _) = self._numbers, declared(self.effect)
        names = tuple(f"effect{e}" for e in range(len(effects)))
        spec = Spec(FAMILIES[self.family][0], names, effects, method or Laplace())
        marginal = Marginal(spec, Data(y, weights, own_inputs(self.family, n, None)[0], data))
        marginal = marginal.with_coefficients(X) if self.reml else marginal
        if dense is not None:
            marginal.solvers.prefers_dense = dense
        return marginal

    @cached_property
    def naive(self):
        (y, n, weights, *_), (eta, phi, theta) = self._numbers, self._at(0.0)
        model = naive.Model(self.family, y, eta, EFFECTS[self.effect][1](theta), n, phi, weights)
        return replace(model, X=X) if self.reml else model

    @cached_property
    def cell(self):
        """Rows with the same effects, and under REML the same covariates, share a number."""
        rows = np.hstack([self.naive.K.round(10), X * self.reml]) + 0.0
        return np.unique(rows, axis=0, return_inverse=True)[1]

    @cached_property
    def _stencil(self):
        h = 5e-4
        return [(w / (12 * h), self.params(k * h)) for k, w in {-2: 1, -1: -8, 1: 8, 2: -1}.items()]

    def slope(self, result):
        """The derivative in t, from the result's gradient."""
        return sum(
            weight * np.sum(bar * p)
            for weight, params in self._stencil
            for bar, p in zip(result.gradient.flat(), params.flat(), strict=True)
        )

    def difference(self, marginal):
        """The derivative in t, from differences of values."""
        return sum(w * marginal.evaluate(p, precision=1e-12).value for w, p in self._stencil)
