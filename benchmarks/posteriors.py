"""Models for the sampler: those of the papers' size, and posteriors that are hard to follow."""

import numpy as np
import pymc as pm
import shapely
from scipy.spatial.distance import cdist

import pymc_laplace as pml
from benchmarks import cases
from examples.paper_models import mating_design


def _sids(effect, method):
    counties = pml.datasets.load("sids")
    with pm.Model() as model:
        eta = pm.Normal("beta", 0, 2) + np.log(counties["BIR74"].to_numpy(float) / 1000)
        effects = {"u": effect(counties, pm.HalfNormal("sigma", 1))}
        pml.GLMM("y", pml.Poisson(), eta, effects, method, observed=counties["SID74"].to_numpy())
    return model


def _neighbours(counties):
    shapes = counties.geometry.to_numpy()
    return 1 * shapely.intersects(shapes[:, None], shapes) - np.eye(len(shapes), dtype=int)


def sids_field(method="laplace"):
    def field(counties, sigma):
        cov = pm.gp.cov.Matern12(2, pm.LogNormal("ls", np.log(50), 0.7))
        return pml.Field(counties[["x", "y"]].to_numpy(), cov, sigma)

    return _sids(field, method)


def sids_bym2(method="laplace"):
    def bym2(counties, sigma):
        return pml.BYM2(np.arange(100), _neighbours(counties), sigma, pm.Beta("rho", 1, 1))

    return _sids(bym2, method)


def sids_groups(method="laplace"):
    return _sids(lambda _, sigma: pml.Grouped(np.arange(100), sigma), method)


def _field(case, median, method, spread=1):
    with pm.Model() as model:
        eta = pm.Normal("beta", 0, 5) + case.offset
        sigma, ls = pm.HalfNormal("sigma", spread), pm.LogNormal("ls", np.log(median), spread)
        effects = {"u": pml.Field(case.coords, pm.gp.cov.Matern12(2, ls), sigma)}
        pml.GLMM("y", pml.Poisson(), eta, effects, method, observed=case.y)
    return model


def _counts(sites, mean, sd, ls):
    rng = np.random.default_rng(sites)
    coords = rng.random((sites, 2))
    field = sd * np.linalg.cholesky(np.exp(-cdist(coords, coords) / ls)) @ rng.normal(size=sites)
    y = rng.poisson(np.exp(mean + field))
    return cases.Case("poisson", y, np.ones((sites, 1)), np.zeros(sites), coords, 0.5)


def rongelap(method="laplace"):
    return _field(cases.rongelap(), 100, method)


def small_counts(method="laplace"):
    """300 sites with a mean count near 1.4."""
    return _field(_counts(300, 0, 0.8, 0.1), 0.1, method)


def salamanders(method="laplace"):
    data = pml.datasets.load("salamander")
    X = mating_design(data)
    with pm.Model() as model:
        eta = X @ pm.Normal("beta", 0, 5, shape=4)
        effects = {
            sex: pml.Grouped(data[sex].to_numpy(), pm.HalfNormal(f"sigma_{sex}", 2))
            for sex in ("female", "male")
        }
        pml.GLMM("y", pml.Bernoulli(), eta, effects, method, observed=data["mate"].to_numpy())
    return model


def variance_near_zero():
    rng, group = np.random.default_rng(1), np.arange(60) % 12
    with pm.Model() as model:
        effects = {"u": pml.Grouped(group, pm.HalfCauchy("sigma", 2))}
        pml.GLMM(
            "y",
            pml.Poisson(),
            pm.Normal("beta", 0, 5),
            effects,
            "laplace",
            observed=rng.poisson(3, 60),
        )
    return model


def rho_near_one():
    rng, (east, north) = np.random.default_rng(2), np.divmod(np.arange(81), 9)
    W = 1 * (cdist(*[np.column_stack([east, north])] * 2) == 1)
    y = rng.poisson(np.exp(4 + np.sin(east / 2) + np.cos(north / 3)))
    with pm.Model() as model:
        bym2 = pml.BYM2(np.arange(81), W, pm.HalfNormal("sigma", 1), pm.Beta("rho", 0.5, 0.5))
        pml.GLMM("y", pml.Poisson(), pm.Normal("beta", 0, 5), {"u": bym2}, "laplace", observed=y)
    return model


def ridge():
    """A range beyond the map, so that the data tell only sigma^2 / ls."""
    return _field(_counts(80, 4, 1.5, 3.0), 1.0, "laplace", spread=3)


def slopes():
    rng, group = np.random.default_rng(3), np.arange(150) % 15
    Z = np.column_stack([np.ones(150), rng.normal(size=(150, 2))])
    u = rng.normal(size=(15, 3)) @ np.array([[0.8, 0.4, 0], [0, 0.3, 0], [0, 0, 0.1]])
    y = rng.normal(Z @ [1, 0.5, 0] + (Z * u[group]).sum(axis=1), 0.7)
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        family, eta = pml.Normal(pm.HalfNormal("noise", 1)), Z @ pm.Normal("beta", 0, 5, shape=3)
        pml.GLMM(
            "y", family, eta, {"u": pml.Grouped(group, design=Z, chol=chol)}, "laplace", observed=y
        )
    return model


def fifty_coefficients():
    rng, group = np.random.default_rng(4), np.arange(800) % 40
    X = np.column_stack([np.ones(800), rng.normal(size=(800, 49))])
    f = X @ rng.normal(0, 0.2, 50) + rng.normal(0, 0.8, 40)[group]
    y = rng.binomial(1, 1 / (1 + np.exp(-f)))
    with pm.Model() as model:
        effects = {"u": pml.Grouped(group, pm.HalfNormal("sigma", 1))}
        pml.GLMM(
            "y",
            pml.Bernoulli(),
            X @ pm.Normal("beta", 0, 1, shape=50),
            effects,
            "laplace",
            observed=y,
        )
    return model


HARD = {
    "a variance near zero": variance_near_zero,
    "BYM2's `rho` near 1": rho_near_one,
    "a range on a ridge": ridge,
    "LKJ slopes": slopes,
    "50 coefficients": fifty_coefficients,
}


def _with_priors(case, effect):
    with pm.Model() as model:
        eta, sigma = case.X @ pm.Normal("beta", 0, 5, shape=2), pm.HalfNormal("sigma", 1)
        pml.GLMM("y", pml.Poisson(), eta, {"u": effect(sigma)}, "laplace", observed=case.y)
    return model


def bym2(areas):
    case = cases.lattice(areas)
    return _with_priors(
        case, lambda sigma: pml.BYM2(np.arange(areas), case.W, sigma, pm.Beta("rho", 1, 1))
    )


def exact_field():
    case = cases.spatial(600)
    return _with_priors(
        case,
        lambda sigma: pml.Field(
            case.coords, pml.Matern(2, pm.LogNormal("ls", np.log(0.1), 1), 1.5), sigma
        ),
    )


def cod_presence():
    trawls = pml.datasets.load("pcod").eval("present = 1 * (density > 0)")
    formula = "present ~ poly(log(depth), 2) + field(X, Y, approx=SPDE(cutoff=10))"
    return pml.from_formula(formula, trawls, "bernoulli", method="ep")


def cod_yearly():
    trawls, mesh = pml.datasets.load("pcod"), pml.SPDE(cutoff=10)
    with pm.Model() as model:
        eta = pm.Normal("beta", 3, 5, shape=9)[np.unique(trawls["year"], return_inverse=True)[1]]
        cov = pml.Matern(2, pm.LogNormal("ls", np.log(15), 1), nu=1)
        lasting, yearly = (
            pml.Field(trawls[["X", "Y"]], cov, pm.HalfNormal(name, 3), approx=mesh)
            for name in ("lasting_sd", "yearly_sd")
        )
        effects = {"lasting": lasting, "yearly": pml.Replicated(yearly, trawls["year"])}
        family = pml.Tweedie(pm.LogNormal("phi", 2, 1), pm.Uniform("p", 1, 2))
        pml.GLMM("density", family, eta, effects, "laplace", observed=trawls["density"])
    return model


LARGE = {
    "BYM2 on 2,025 areas": lambda: bym2(2025),
    "an exact field at 600 sites": exact_field,
    "cod presence on a mesh, by EP": cod_presence,
}
HUGE = {"cod, with yearly fields": cod_yearly, "BYM2 on 50,000 areas": lambda: bym2(50_000)}
