"""Small simulated models, each with its likelihood written out plainly."""

import warnings
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pymc as pm
from scipy import optimize

import pymc_laplace as pml
from tests import naive

UNITS = 30
FAMILIES = {
    "normal": pml.Normal,
    "poisson": lambda phi: pml.Poisson(),
    "negative_binomial": pml.NegativeBinomial,
    "gamma": pml.Gamma,
    "beta": pml.Beta,
    "logit": lambda phi: pml.Binomial(6),
    "cloglog": lambda phi: pml.Binomial(6, "cloglog"),
}
DISPERSIONS = {"normal": 0.5, "negative_binomial": 4.0, "gamma": 4.0, "beta": 12.0}


@dataclass(frozen=True)
class Case:
    """eta = a + b x, and one effect `u`. Only "field" takes the dense solver."""

    structure: str = "groups"
    family: str = "normal"
    seed: int = 0
    sigma: float = 0.8

    unit = np.repeat(np.arange(UNITS), 3)
    x = np.random.default_rng(1).normal(size=3 * UNITS)
    sites = np.random.default_rng(2).random((UNITS, 2))
    W = 1.0 * (naive.distances(np.column_stack(np.divmod(np.arange(UNITS), 5))) == 1)

    @cached_property
    def truth(self):
        own = {"groups": {}, "BYM2": {"rho": 0.6}}.get(self.structure, {"ls": 0.25})
        phi = {"phi": DISPERSIONS[self.family]} if self.family in DISPERSIONS else {}
        return {"a": 0.5, "b": 0.4, "sigma": self.sigma, **own, **phi}

    @cached_property
    def y(self):
        rng, p = np.random.default_rng(self.seed), self.truth
        f = rng.multivariate_normal(self.eta(p), self.K(p) + 1e-10 * np.eye(90), method="cholesky")
        return naive.simulate(self.family, f, 6, p.get("phi"), rng)

    def eta(self, p):
        return p["a"] + p["b"] * self.x

    def K(self, p):
        """The covariance of the effect, by row."""
        if self.structure == "groups":
            R = np.eye(UNITS)
        elif self.structure == "BYM2":
            R = p["rho"] * _scaled_icar() + (1 - p["rho"]) * np.eye(UNITS)
        else:  # Vecchia's is exact, with every earlier site a neighbour
            R = np.exp(-naive.distances(self.sites, p["ls"]))
        return p["sigma"] ** 2 * R[np.ix_(self.unit, self.unit)]

    def V(self, p):
        """The covariance of normal responses."""
        return self.K(p) + p["phi"] ** 2 * np.eye(len(self.x))

    def plain(self, p):
        return naive.Model(self.family, self.y, self.eta(p), self.K(p), 6, p.get("phi", 1.0))

    def loglik(self, p, reml=False):
        if self.family != "normal":
            return self.plain(p).laplace()
        X = np.column_stack([self.x**0, self.x]) if reml else None
        return naive.gaussian_loglik(self.y - self.eta(p), self.V(p), X)

    def highest(self, start, reml=False, **fixed):
        """The maximum of `loglik` with some parameters fixed, by SciPy."""
        free = [name for name in self.truth if name not in [*fixed, *("ab" if reml else "")]]
        limits = {"a": (None, None), "b": (None, None), "rho": (0, 1), "ls": (-8, 20)}

        def lowest(v):
            p = {k: np.exp(x) if k == "ls" else x for k, x in zip(free, v, strict=True)}
            return -self.loglik({**start, **fixed, **p}, reml)

        v = [np.log(start[name]) if name == "ls" else float(start[name]) for name in free]
        bounds = [limits.get(name, (1e-4, None)) for name in free]
        return -optimize.minimize(lowest, v, bounds=bounds, tol=1e-11).fun

    def model(self, y=None, effect=True, weights=None, **fixed):
        with pm.Model() as model:
            priors = {"a": pm.Flat, "b": pm.Flat, "rho": pm.Uniform}
            names = [name for name in self.truth if effect or name in ("a", "b", "phi")]
            p = {k: fixed[k] if k in fixed else priors.get(k, pm.HalfFlat)(k) for k in names}
            pml.GLMM(
                "y",
                FAMILIES[self.family](p.get("phi")),
                self.eta(p),
                {"u": self._effect(p)} if effect else {},
                "laplace",
                weights=weights,
                observed=self.y if y is None else y,
            )
        return model

    def _effect(self, p):
        if self.structure == "groups":
            return pml.Grouped(self.unit, p["sigma"])
        if self.structure == "BYM2":
            return pml.BYM2(self.unit, self.W, p["sigma"], p["rho"])
        approx = pml.Vecchia(UNITS - 1) if self.structure == "vecchia" else None
        return pml.Field(
            self.sites[self.unit], pml.Matern(2, p["ls"], 0.5), p["sigma"], None, approx
        )

    @cache  # noqa: B019
    def fit(self, **options):
        return quietly_fit(self.model(), **options)


@cache
def _scaled_icar():
    return naive.bym2(Case.W, 1.0)


def quietly_fit(model, **options):
    """For fits that end on a boundary on purpose."""
    with warnings.catch_warnings(action="ignore", category=pml.LaplaceWarning):
        return pml.fit(model, **options)


def flat_case(structure, family="normal"):
    """A case without any effect, whose variance is estimated at zero."""
    cases = (Case(structure, family, seed, 0.0) for seed in range(20))
    return next(case for case in cases if case.fit().params["sigma"] < 1e-4)
