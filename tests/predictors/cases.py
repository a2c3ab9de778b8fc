"""Models with several predictors, each beside a plain account of its density.

The account lists the predictors, as fixed parts and matrices on standard normal effects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_laplace as pml
from tests import naive

N, G, H = 72, 8, 6
_rng = np.random.default_rng(11)
g, h, x = _rng.permutation(np.arange(N) % G), np.arange(N) % H, _rng.normal(size=N)
SITES = 3 * _rng.random((G, 2))
Zg, Zh = np.eye(G)[g], np.eye(H)[h]
_u, _v = _rng.normal(0, 0.7, G)[g], np.linspace(-0.8, 0.8, H)[h]
_f, _present = 1 + 0.3 * x + _u, _rng.random(N) < special.expit(0.8 + _u + 2 * _v)
counts = _rng.poisson(np.exp(_f)) * _present
spread = _rng.negative_binomial(alpha := np.exp(1 + 1.5 * _v), alpha / (alpha + np.exp(_f + 1)))
numbers = _f + _rng.normal(0, np.exp(_v - 0.5))
amounts = _rng.gamma(3, np.exp(_f) / 3) * _present
POINT = {"a": 0.9, "b": 0.25, "c": 0.4, "s": 0.6, "t": 0.5, "load": -0.7, "k": 2.5}


@dataclass(frozen=True)
class Plain:
    """`density` takes a vector for each predictor, which is `fixed + matrix @ z`."""

    density: Callable
    fixed: list
    matrices: list

    def rows(self, z):
        return self.density(*(f + z @ A.T for f, A in zip(self.fixed, self.matrices, strict=True)))

    def _derivatives(self, z):
        F, A = np.array([f + M @ z for f, M in zip(self.fixed, self.matrices)]), self.matrices  # noqa: B905

        def slope(function, j):
            step = np.eye(len(F))[j][:, None]
            return lambda at: naive.difference(lambda t: function(at + t * step), 4e-3)

        firsts = [slope(lambda at: self.density(*at), j) for j in range(len(F))]
        gradient = sum(first(F) @ M for first, M in zip(firsts, A, strict=True)) - z
        pairs = product(range(len(F)), repeat=2)
        return gradient, np.eye(len(z)) - sum(
            A[i].T * slope(firsts[i], j)(F) @ A[j] for i, j in pairs
        )

    def mode(self):
        """With the negative Hessian there."""
        z = np.zeros(self.matrices[0].shape[1])
        for _ in range(200):
            gradient, hessian = self._derivatives(z)
            values, vectors = np.linalg.eigh(hessian)
            step = vectors / np.abs(values) @ vectors.T @ gradient
            z = z + step / max(1, 2 * np.abs(step).max())
            if np.abs(step).max() < 1e-9:
                return z, hessian
        raise AssertionError("no mode")

    def laplace(self):
        z, hessian = self.mode()
        return self.rows(z).sum() - z @ z / 2 - np.linalg.slogdet(hessian)[1] / 2

    def sample(self, draws=40_000):
        """Effects from a heavy-tailed proposal, and their log importance weights."""
        z, hessian = self.mode()
        proposal = stats.multivariate_t(z, np.linalg.inv(hessian), df=12, seed=0)
        z = proposal.rvs(draws)
        prior = stats.norm.logpdf(z).sum(axis=1)
        return z, self.rows(z).sum(axis=1) + prior - proposal.logpdf(z) - np.log(draws)


def on(first=0 * Zg, second=0 * Zh):
    return np.hstack([first, second])


def inflated(within, y, odds):
    psi = special.expit(odds)
    return np.log(psi * np.exp(within) + (1 - psi) * (y == 0))


def negative_binomial(y, f, alpha):
    return stats.nbinom.logpmf(y, alpha, alpha / (alpha + np.exp(f)))


def hurdle_gamma(psi, mean, shape):
    positive = stats.gamma.logpdf(np.where(amounts > 0, amounts, 1), shape, scale=mean / shape)
    return np.where(amounts > 0, np.log(psi) + positive, np.log1p(-psi))


CASES = {}


def case(function):
    """It takes `declare`, and the variables by name. With numbers for them, it gives a `Plain`."""
    CASES[function.__name__] = function
    return function


@case
def zero_inflated(declare, a, b, c, s, t):
    if declare:
        family = pml.ZeroInflated(pml.Poisson(), pml.Predictor(c, {"v": pml.Grouped(h, t)}))
        return declare("y", family, a + b * x, {"u": pml.Grouped(g, s)}, observed=counts)
    return Plain(
        lambda f, odds: inflated(stats.poisson.logpmf(counts, np.exp(f)), counts, odds),
        [a + b * x, c + 0 * x],
        [on(s * Zg), on(second=t * Zh)],
    )


@case
def shared_with_zeros(declare, a, c, s, t, load):
    if declare:
        u = pml.Shared(pml.Field(SITES[g], pm.gp.cov.Matern32(2, 1.5), s))
        odds = pml.Predictor(c, {"u": pml.Varying(u, load), "v": pml.Grouped(h, t)})
        return declare("y", pml.ZeroInflated(pml.Poisson(), odds), a, {"u": u}, observed=counts)
    U = s * Zg @ np.linalg.cholesky(naive.matern(naive.distances(SITES, 1.5), 1.5))
    return Plain(
        lambda f, odds: inflated(stats.poisson.logpmf(counts, np.exp(f)), counts, odds),
        [a + 0 * x, c + 0 * x],
        [on(U), on(load * U, t * Zh)],
    )


@case
def normal_scale(declare, a, b, c, s, t):
    if declare:
        sigma = pml.Predictor(b * x - c, {"v": pml.Grouped(h, t)}, link="log")
        return declare("y", pml.Normal(sigma), a, {"u": pml.Grouped(g, s)}, observed=numbers)
    return Plain(
        lambda f, scale: stats.norm.logpdf(numbers, f, np.exp(scale)),
        [a + 0 * x, b * x - c],
        [on(s * Zg), on(second=t * Zh)],
    )


@case
def student_scale_alone(declare, a, c, t, k):
    if declare:
        sigma = pml.Predictor(c, {"v": pml.Grouped(h, t)}, link="log")
        return declare("y", pml.StudentT(3 + k, sigma), a, {}, observed=numbers)
    return Plain(
        lambda f, scale: stats.t.logpdf(numbers, 3 + k, f, np.exp(scale)),
        [a + 0 * x, c + 0 * x],
        [0 * Zh, t * Zh],
    )


@case
def three_predictors(declare, a, b, c, s, t):
    y = spread * _present
    if declare:
        v = pml.Shared(pml.Grouped(h, t))
        inner = pml.NegativeBinomial(pml.Predictor(1 + b, {"v": v}, link="log"))
        family = pml.ZeroInflated(inner, pml.Predictor(c, {"v": v}))
        return declare("y", family, 1 + a, {"u": pml.Grouped(g, s)}, observed=y)
    return Plain(
        lambda f, shape, odds: inflated(negative_binomial(y, f, np.exp(shape)), y, odds),
        [1 + a + 0 * x, 1 + b + 0 * x, c + 0 * x],
        [on(s * Zg), on(second=t * Zh), on(second=t * Zh)],
    )


@case
def poisson_link(declare, a, b, c, s, t, k):
    if declare:
        family = pml.Hurdle(pml.Gamma(k), c + b * x, {"v": pml.Grouped(h, t)}, link="poisson")
        return declare("y", family, a, {"u": pml.Grouped(g, s)}, observed=amounts)

    def density(weight, n):
        psi = -np.expm1(-np.exp(n))
        return hurdle_gamma(psi, np.exp(n + weight) / psi, k)

    return Plain(density, [a + 0 * x, c + b * x], [on(s * Zg), on(second=t * Zh)])


@case
def lognormal_poisson_link(declare, a, c, s, t, k):
    if declare:
        family = pml.Hurdle(pml.LogNormal(k / 3), c, {"v": pml.Grouped(h, t)}, link="poisson")
        return declare("y", family, a, {"u": pml.Grouped(g, s)}, observed=amounts)

    def density(weight, n):
        psi, sigma = -np.expm1(-np.exp(n)), k / 3
        median = np.exp(n + weight - sigma**2 / 2) / psi
        positive = stats.lognorm.logpdf(np.where(amounts > 0, amounts, 1), sigma, scale=median)
        return np.where(amounts > 0, np.log(psi) + positive, -np.exp(n))

    return Plain(density, [a + 0 * x, c + 0 * x], [on(s * Zg), on(second=t * Zh)])


@case
def shared_in_a_hurdle(declare, a, c, s, load, k):
    if declare:
        u = pml.Shared(pml.Grouped(g, s))
        family = pml.Hurdle(pml.Gamma(k), c, {"u": pml.Varying(u, -load)})
        return declare("y", family, a, {"u": u}, observed=amounts)
    return Plain(
        lambda f, odds: hurdle_gamma(special.expit(odds), np.exp(f), k),
        [a + 0 * x, c + 0 * x],
        [s * Zg, -load * s * Zg],
    )


@case
def custom(declare, a, c, s, t):
    if declare:
        scale = pml.Predictor(-c, {"v": pml.Grouped(h, t)}, link="log")
        family = pml.Custom(lambda f, scale: pm.Logistic.dist(f, scale), scale)
        return declare("y", family, a, {"u": pml.Grouped(g, s)}, observed=numbers)
    return Plain(
        lambda f, scale: stats.logistic.logpdf(numbers, f, np.exp(scale)),
        [a + 0 * x, -c + 0 * x],
        [on(s * Zg), on(second=t * Zh)],
    )


@case
def two_responses(declare, a, b, c, s, t, load):
    """The second has fewer rows, a loading, and effects in its scale."""
    few = slice(0, 50)
    if declare:
        u = pml.Shared(pml.Grouped(np.arange(G), s))
        declare("y", pml.Poisson(), a + b * x, {"u": u.at(g)}, observed=counts)
        sigma = pml.Predictor(-c, {"v": pml.Grouped(h[few], t)}, link="log")
        effects = {"u": pml.Varying(u.at(g[few]), -load)}
        return declare("w", pml.Normal(sigma), 1.0, effects, observed=numbers[few])

    def density(f, scale):
        first = stats.poisson.logpmf(counts, np.exp(f[..., :N]))
        second = stats.norm.logpdf(numbers[few], f[..., N:], np.exp(scale[..., N:]))
        return np.concatenate([first, second], axis=-1)

    means = np.vstack([on(s * Zg), on(-load * s * Zg)[few]])
    scales = np.vstack([on(), on(second=t * Zh)[few]])
    return Plain(density, [np.append(a + b * x, np.ones(50)), np.full(N + 50, -c)], [means, scales])


@case
def home_and_away(declare, a, b, s):
    if declare:
        u, away = pml.Shared(pml.Grouped(np.arange(G), s)), np.roll(g, 1)
        declare("y", pml.Poisson(), a, {"u": u[g]}, observed=counts)
        return declare("w", pml.Poisson(), 2 + b, {"u": u[away]}, observed=spread)
    return Plain(
        lambda f: stats.poisson.logpmf(np.append(counts, spread), np.exp(f)),
        [np.repeat([a, 2 + b], N)],
        [s * np.vstack([Zg, np.roll(Zg, 1, axis=0)])],
    )


def point(name):
    code = CASES[name].__code__
    return {key: POINT[key] for key in code.co_varnames[1 : code.co_argcount]}


def plain(name, at=None):
    return CASES[name](None, **(at or point(name)))


@cache
def model(name, method="laplace"):
    with pm.Model() as own:
        variables = {
            key: pm.HalfNormal(key, 3 if key == "k" else 1) if key in "stk" else pm.Normal(key)
            for key in point(name)
        }
        CASES[name](lambda *args, **more: pml.GLMM(*args, method, **more), **variables)
    return own


@cache
def fitted(name):
    return pml.fit(model(name), small_sample=False)
