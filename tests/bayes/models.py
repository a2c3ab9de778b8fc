"""Small PyMC models with a naive twin, and posteriors whose draws are given."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp, softmax

import pymc_laplace as pml
from pymc_laplace.compat import new_idata
from tests import naive
from tests.core.models import EFFECTS, ROWS, SITE, SITES, THETA

MU, PHI = 0.3, 0.7
OFFSET = np.random.default_rng(3).normal(0, 0.4, ROWS)
TRUTH = {"mu": MU, "t": THETA}
HERD = np.repeat(list("hgfedcba"), 3)
COUNTS = np.array([1, 0, 2, 0, 0, 1, 3, 2, 5, 4, 1, 3, 9, 6, 8, 2, 3, 2, 0, 4, 1, 5, 7, 4])
SHORT = {"draws": 100, "tune": 40, "progressbar": False, "compute_convergence_checks": False}
FAMILIES = {
    "poisson": lambda n, phi: pml.Poisson(),
    "logit": lambda n, phi: pml.Binomial(n),
    "probit": lambda n, phi: pml.Binomial(n, "probit"),
    "cloglog": lambda n, phi: pml.Binomial(n, "cloglog"),
    "negative_binomial": lambda n, phi: pml.NegativeBinomial(phi),
    "gamma": lambda n, phi: pml.Gamma(phi),
    "beta": lambda n, phi: pml.Beta(phi),
    "normal": lambda n, phi: pml.Normal(phi),
}


def twins(effect, family, n=1, phi=PHI, weights=None, theta=THETA, method="laplace"):
    """The PyMC model, whose initial point is `MU` and `theta`, and the naive one at that point."""
    rng, (declare, covariance) = np.random.default_rng(4), EFFECTS[effect]
    y = naive.simulate(family, MU + OFFSET + rng.normal(size=SITES)[SITE], n, phi, rng)
    with pm.Model() as model:
        eta, t = pm.Normal("mu", MU) + OFFSET, pm.Uniform("t", theta / 2, 1.5 * theta)
        effects = {f"u{e}": own for e, own in enumerate(declare(t))}
        pml.GLMM("y", FAMILIES[family](n, phi), eta, effects, method, weights, observed=y)
    weights = 1.0 if weights is None else weights
    return model, naive.Model(family, y, MU + OFFSET, covariance(theta), n, phi, weights)


def herds(method="laplace", y=COUNTS):
    """Counts in eight labelled herds, with labelled rows."""
    with pm.Model(coords={"cow": [f"cow{i}" for i in range(24)]}) as model:
        mu, sigma = pm.Normal("mu", 1, 0.5), pm.LogNormal("sigma", -0.3, 0.4)
        effects = {"herd": pml.Grouped(HERD, sigma)}
        pml.GLMM("y", pml.Poisson(), mu, effects, method, observed=y, dims="cow")
    return model


def posterior(chains=1, **draws):
    """Each array has the draws along its first axis."""
    variables = {}
    for name, values in draws.items():
        values = np.reshape(values, (chains, -1, *np.shape(values)[1:]))
        dims = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))]
        coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
        variables[name] = xr.DataArray(values, coords, dims)
    return new_idata(posterior=xr.Dataset(variables))


def fixed(draws, **values):
    """A posterior whose draws are all the same."""
    return posterior(**{name: np.array([value] * draws) for name, value in values.items()})


def herd_loglik(y, mu, sigma):
    """The log-likelihood of `herds` by the trapezoid rule. `mu` and `sigma` may be arrays."""
    z = np.linspace(-7, 7, 141)
    f = np.expand_dims(mu, -1) + np.expand_dims(sigma, -1) * z
    prior = -(z**2) / 2 + np.log(0.1 / np.sqrt(2 * np.pi))
    return sum(
        logsumexp(prior + sum(naive.log_density("poisson", k, f) for k in own if k >= 0), axis=-1)
        for own in np.reshape(y, (-1, 3))
    )


def herd_posterior(y):
    """A grid of mu and sigma for `herds`, and the log of the joint density with y on it."""
    mu, s = (a.ravel() for a in np.meshgrid(np.linspace(-1, 3, 31), np.linspace(-1.9, 1.1, 31)))
    prior = -(((mu - 1) / 0.5) ** 2 + ((s + 0.3) / 0.4) ** 2) / 2
    return {"mu": mu, "sigma": np.exp(s)}, prior + herd_loglik(y, mu, np.exp(s))


def assert_exact_posterior(idata):
    """Its means lie within four Monte Carlo errors of those on the grid."""
    grid, log_joint = herd_posterior(COUNTS)
    for name, values in grid.items():
        draws, mean = idata["posterior"][name].to_numpy(), softmax(log_joint) @ values
        sd = np.sqrt(softmax(log_joint) @ (values - mean) ** 2)
        error = sd / np.sqrt(draws.size / 3)
        assert abs(draws.mean() - mean) < 4 * error
        assert abs(draws.std() - sd) < 4 * error
