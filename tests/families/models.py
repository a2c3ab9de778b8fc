"""A small model of each family, and its responses given the predictor by SciPy or plain sums."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_laplace as pml

ROWS, GROUPS = 120, 15
_rng = np.random.default_rng(3)
GROUP, X = np.arange(ROWS) % GROUPS, _rng.normal(size=ROWS)
TRIALS, LIMIT = _rng.integers(3, 12, ROWS), _rng.uniform(2, 6, ROWS)
U, V = _rng.normal(size=(2, GROUPS))
KIND = np.array(["count", "length", "mass"])[np.arange(ROWS) // GROUPS % 3]
ORDERED = pm.distributions.transforms.ordered


def tweedie_logpdf(y, mu, phi, p, terms=400):
    """The Poisson mixture of gammas, term by term."""
    number, j = mu ** (2 - p) / (phi * (2 - p)), np.arange(1, terms)
    y, number, scale = (
        a[..., None] for a in np.broadcast_arrays(y, number, phi * (p - 1) * mu ** (p - 1))
    )
    amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), j * (2 - p) / (p - 1), scale=scale)
    series = special.logsumexp(stats.poisson.logpmf(j, number) + amounts, axis=-1)
    return np.where(y[..., 0] > 0, series, -number[..., 0])


def _tweedie_draw(mu, phi, p, rng):
    count = rng.poisson(mu ** (2 - p) / (phi * (2 - p)))
    return rng.gamma(count * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))


@dataclass(frozen=True)
class Law:
    logp: Callable
    draw: Callable
    mean: object


def of(frozen):
    logp = frozen.logpmf if hasattr(frozen, "logpmf") else frozen.logpdf
    return Law(logp, lambda rng: frozen.rvs(random_state=rng), frozen.mean())


def with_zeros(frozen, odds, hurdle):
    psi, counts, plain = special.expit(odds), hasattr(frozen, "logpmf"), of(frozen)
    zero = frozen.pmf(0) if counts else 0.0
    share = psi / (frozen.sf(0) if hurdle else 1)

    def logp(y):
        at_zero = 1 - psi + (0 if hurdle else psi * zero)
        return np.where(
            y == 0,
            np.log(at_zero),
            np.log(share) + plain.logp(np.where(y == 0, 1 if counts else 0.5, y)),
        )

    def draw(rng):
        shape = np.shape(plain.mean)
        y = frozen.ppf(rng.uniform(zero, 1, shape)) if hurdle else plain.draw(rng)
        return y * (rng.random(shape) < psi)

    return Law(logp, draw, share * plain.mean)


def ranked(f, cuts, link=special.expit):
    p = np.diff(link(np.r_[-np.inf, cuts, np.inf] - f[..., None]))
    return Law(
        lambda y: np.log((p * (y[..., None] == np.arange(4))).sum(axis=-1) + 1e-300),
        lambda rng: (rng.random((*f.shape, 1)) > p.cumsum(axis=-1)).sum(axis=-1),
        p @ np.arange(4),
    )


def genpois_logpmf(y, mu, phi):
    """Consul's formula, with a one that is always possible."""
    theta, lam = mu / np.sqrt(phi), 1 - 1 / np.sqrt(phi)
    mean = theta + lam * y
    safe = np.where(mean > 0, mean, 1.0)
    others = np.where(mean > 0, np.log(theta / safe) + stats.poisson.logpmf(y, safe), -np.inf)
    return np.where(y == 1, np.log(theta) - mean, others)


class GenPois:
    """As a frozen distribution of SciPy's, for counts below 150."""

    def __init__(self, f, phi):
        self.mu, self.phi = np.exp(f), phi

    def logpmf(self, y):
        return genpois_logpmf(y, self.mu, self.phi)

    def pmf(self, y):
        return np.exp(self.logpmf(y))

    def sf(self, zero):
        return 1 - self.pmf(zero)

    def mean(self):
        return self.mu

    def ppf(self, u):
        y, total = np.zeros(u.shape), 0.0
        for k in range(150):
            y += (short := (total := total + self.pmf(k)) < u)
            if not short.any():
                break
        return y

    def rvs(self, random_state):
        return self.ppf(random_state.random(self.mu.shape))


def ordered_beta(f, nu, cuts):
    zero, one = special.expit(cuts[0] - f), special.expit(f - cuts[1])
    beta = stats.beta(nu * special.expit(f), nu * special.expit(-f))

    def logp(y):
        between = np.log(1 - zero - one) + beta.logpdf(np.where(y % 1, y, 0.5))
        return np.where(y == 0, np.log(zero), np.where(y == 1, np.log(one), between))

    def draw(rng):
        u, between = rng.random(f.shape), beta.rvs(random_state=rng).clip(1e-12, 1 - 1e-12)
        return np.where(u < zero, 0, np.where(u > 1 - one, 1, between))

    return Law(logp, draw, one + (1 - zero - one) * beta.mean())


def censored(f, shape):
    frozen, x = stats.weibull_min(shape, scale=np.exp(f)), (LIMIT / np.exp(f)) ** shape
    return Law(
        lambda y: np.where(y < LIMIT, frozen.logpdf(y), -x),
        lambda rng: np.minimum(frozen.rvs(random_state=rng), LIMIT),
        frozen.mean() * special.gammainc(1 / shape, x),
    )


def stacked(f, t):
    laws = [
        of(stats.poisson(np.exp(f))),
        of(stats.norm(f, t["sigma"])),
        with_zeros(gamma(f, t), odds(t), True),
    ]

    def chosen(values):
        return np.select([key == KIND for key in np.unique(KIND)], values)

    return Law(
        lambda y: chosen([law.logp(y) for law in laws]),
        lambda rng: chosen([law.draw(rng) for law in laws]),
        chosen([law.mean for law in laws]),
    )


def nbinom(f, t):
    return stats.nbinom(t["alpha"], t["alpha"] / (t["alpha"] + np.exp(f)))


def nbinom1(f, t):
    return stats.nbinom(np.exp(f) / t["phi"], 1 / (1 + t["phi"]))


def betabinom(f, t):
    return stats.betabinom(TRIALS, t["nu"] * special.expit(f), t["nu"] * special.expit(-f))


def gamma(f, t):
    return stats.gamma(t["alpha"], scale=np.exp(f) / t["alpha"])


def odds(t):
    return t["g"][0] + t["g"][1] * t.get("x", X) + t.get("v", 0.0)


def survival(f, shape, limit):
    return pm.Censored.dist(pm.Weibull.dist(shape, pt.exp(f)), None, limit)


# name: (the family from the variables, its law from their values, the true values)
_ZEROS = {"g": np.array([0.7, -0.6])}
KINDS = {
    "tweedie": (
        lambda t: pml.Tweedie(t["phi"], t["p"]),
        lambda f, t: Law(
            lambda y: tweedie_logpdf(y, np.exp(f), t["phi"], t["p"], 60),
            lambda rng: _tweedie_draw(np.exp(f), t["phi"], t["p"], rng),
            np.exp(f),
        ),
        {"phi": 1.5, "p": 1.4},
    ),
    "nb1": (
        lambda t: pml.NegativeBinomial1(t["phi"]),
        lambda f, t: of(nbinom1(f, t)),
        {"phi": 1.5},
    ),
    "betabinomial": (
        lambda t: pml.BetaBinomial(TRIALS, t["nu"]),
        lambda f, t: of(betabinom(f, t)),
        {"nu": 5.0},
    ),
    "t": (
        lambda t: pml.StudentT(t["nu"], t["sigma"]),
        lambda f, t: of(stats.t(t["nu"], f, t["sigma"])),
        {"nu": 4.0, "sigma": 0.7},
    ),
    "lognormal": (
        lambda t: pml.LogNormal(t["sigma"]),
        lambda f, t: of(stats.lognorm(t["sigma"], scale=np.exp(f))),
        {"sigma": 0.7},
    ),
    "ordinal": (
        lambda t: pml.OrderedLogistic(t["cuts"]),
        lambda f, t: ranked(f, t["cuts"]),
        {"cuts": np.array([-1.0, 0.2, 1.5])},
    ),
    "ordinal-cloglog": (
        lambda t: pml.OrderedLogistic(t["cuts"], link="cloglog"),
        lambda f, t: ranked(f, t["cuts"], stats.gumbel_l.cdf),
        {"cuts": np.array([-1.4, -0.3, 0.6])},
    ),
    "ordered-beta": (
        lambda t: pml.OrderedBeta(t["nu"], t["cuts"]),
        lambda f, t: ordered_beta(f, t["nu"], t["cuts"]),
        {"nu": 12.0, "cuts": np.array([-1.0, 2.2])},
    ),
    "zi-genpois": (
        lambda t: pml.ZeroInflated(pml.GeneralizedPoisson(t["phi"]), odds(t)),
        lambda f, t: with_zeros(GenPois(f, t["phi"]), odds(t), False),
        {"phi": 1.8, **_ZEROS},
    ),
    "zi-poisson": (
        lambda t: pml.ZeroInflated(pml.Poisson(), odds(t)),
        lambda f, t: with_zeros(stats.poisson(np.exp(f)), odds(t), False),
        _ZEROS,
    ),
    "zi-nb": (
        lambda t: pml.ZeroInflated(pml.NegativeBinomial(t["alpha"]), odds(t)),
        lambda f, t: with_zeros(nbinom(f, t), odds(t), False),
        {"alpha": 3.0, **_ZEROS},
    ),
    "zi-betabinomial": (
        lambda t: pml.ZeroInflated(pml.BetaBinomial(TRIALS, t["nu"]), odds(t)),
        lambda f, t: with_zeros(betabinom(f, t), odds(t), False),
        {"nu": 5.0, **_ZEROS},
    ),
    "hurdle-nb1": (
        lambda t: pml.Hurdle(pml.NegativeBinomial1(t["phi"]), odds(t)),
        lambda f, t: with_zeros(nbinom1(f, t), odds(t), True),
        {"phi": 1.5, **_ZEROS},
    ),
    "hurdle-binomial": (
        lambda t: pml.Hurdle(pml.Binomial(TRIALS), odds(t)),
        lambda f, t: with_zeros(stats.binom(TRIALS, special.expit(f)), odds(t), True),
        _ZEROS,
    ),
    "hurdle-poisson-effects": (
        lambda t: pml.Hurdle(pml.Poisson(), odds(t), {"v": pml.Grouped(GROUP, t["tau"])}),
        lambda f, t: with_zeros(stats.poisson(np.exp(f)), odds(t), True),
        {"tau": 1.0, **_ZEROS},
    ),
    "hurdle-gamma-effects": (
        lambda t: pml.Hurdle(pml.Gamma(t["alpha"]), odds(t), {"v": pml.Grouped(GROUP, t["tau"])}),
        lambda f, t: with_zeros(gamma(f, t), odds(t), True),
        {"alpha": 3.0, "tau": 1.0, **_ZEROS},
    ),
    "hurdle-lognormal": (
        lambda t: pml.Hurdle(pml.LogNormal(t["sigma"]), odds(t)),
        lambda f, t: with_zeros(stats.lognorm(t["sigma"], scale=np.exp(f)), odds(t), True),
        {"sigma": 0.7, **_ZEROS},
    ),
    "hurdle-beta": (
        lambda t: pml.Hurdle(pml.Beta(t["nu"]), odds(t)),
        lambda f, t: with_zeros(
            stats.beta(t["nu"] * special.expit(f), t["nu"] * special.expit(-f)), odds(t), True
        ),
        {"nu": 12.0, **_ZEROS},
    ),
    "censored": (
        lambda t: pml.Custom(survival, t["shape"], LIMIT),
        lambda f, t: censored(f, t["shape"]),
        {"shape": 1.5},
    ),
    "joint": (
        lambda t: pml.ByRow(
            {
                "mass": pml.Hurdle(pml.Gamma(t["alpha"]), odds(t)),
                "count": pml.Poisson(),
                "length": pml.Normal(t["sigma"]),
            },
            KIND,
        ),
        stacked,
        {"alpha": 3.0, "sigma": 0.7, **_ZEROS},
    ),
}


def truth(kind):
    level = {} if "ordinal" in kind else {"a": 0.9}
    return {**level, "b": 0.4, "sd": 0.6, **KINDS[kind][2]}


def eta(t):
    return t.get("a", 0.0) + t["b"] * t.get("x", X)


def law(kind, t, u, v=0.0):
    """Given the effects in each row."""
    return KINDS[kind][1](eta(t) + u, {**t, "v": v})


@cache
def responses(kind):
    t = truth(kind)
    given = law(kind, t, t["sd"] * U[GROUP], t.get("tau", 0) * V[GROUP])
    return 1.0 * given.draw(np.random.default_rng(1))


def _variable(name, value):
    if name == "p":
        return pm.Uniform(name, 1, 2)
    if name == "cuts":
        return pm.Normal(name, value, 2, transform=ORDERED)
    if name in "abg":
        return pm.Normal(name, 0, 2, shape=np.shape(value))
    return pm.LogNormal(name, np.log(value), 0.7)


def declare(kind, y=None, effects=None, method="laplace", **options):
    with pm.Model() as model:
        t = {name: _variable(name, value) for name, value in truth(kind).items()}
        t["x"] = pm.Data("x", X)
        own = effects(t["sd"]) if effects else {"u": pml.Grouped(GROUP, t["sd"])}
        y = responses(kind) if y is None else y
        pml.GLMM("y", KINDS[kind][0](t), eta(t), own, method, observed=y, **options)
    return model


model = cache(declare)


@cache
def fitted(kind):
    return pml.fit(model(kind), "ep", small_sample=False)


def grid(t):
    """Values of the effects u and v along a first axis, and their log-weights."""
    z = np.linspace(-6, 6, 49)
    u, v = (a.reshape(-1, 1) for a in np.meshgrid(z, z[::2] if "tau" in t else [0.0]))
    return t["sd"] * u, t.get("tau", 0) * v, special.log_softmax(-(u**2 + v**2) / 2)


def posterior(kind, t):
    """The law at each node, the rows' log-densities there, and each group's joint log-density."""
    u, v, log_weights = grid(t)
    given = law(kind, t, u, v)
    rows = given.logp(responses(kind))
    return given, rows, rows @ (GROUP[:, None] == np.arange(GROUPS)) + log_weights
