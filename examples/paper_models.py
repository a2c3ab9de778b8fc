"""The models of the papers, for the studies and the tests. Each function returns a PyMC model.

The parameters have flat priors, and Deterministics give them on the scales that the papers print.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_laplace as pml


def field(coords, nu, nugget=False):
    """A Matérn field, or a spherical one if `nu` is "spherical", with the papers' range `phi`."""
    sigma, phi = pm.HalfFlat("sigma"), pm.HalfFlat("phi")
    pm.Deterministic("sill", sigma**2)
    tau = pm.HalfFlat("tau") if nugget else None
    if nugget:
        pm.Deterministic("nugget", tau**2)
    cov = pml.Spherical(2, phi) if nu == "spherical" else pml.Matern(2, phi * np.sqrt(2 * nu), nu)
    return pml.Field(np.asarray(coords), cov, sigma, nugget=tau)


def spatial_binomial(coords, y, trials, nu=0.5, nugget=True, X=None):
    """The model of the simulations of Evangelou and others, and of Hosseini's with `X`."""
    with pm.Model() as model:
        eta = pm.Flat("beta") if X is None else X @ pm.Flat("beta", shape=X.shape[1])
        pml.GLMM(
            "y",
            pml.Binomial(trials),
            eta,
            {"field": field(coords, nu, nugget)},
            "laplace",
            observed=y,
        )
    return model


def rhizoctonia(data):
    """Evangelou, Zhu and Smith, Table 5; Bonat and Ribeiro, Table 1."""
    return spatial_binomial(data[["x", "y"]], data["infected"], data["total"], "spherical")


def rongelap(data, nu=0.5, nugget=False, negative_binomial=False):
    """Bonat and Ribeiro, Tables 2 and 3."""
    with pm.Model() as model:
        eta = pm.Flat("beta") + np.log(data["time"].to_numpy())
        family = pml.NegativeBinomial(pm.HalfFlat("alpha")) if negative_binomial else pml.Poisson()
        effects = {"field": field(data[["x", "y"]], nu, nugget)}
        pml.GLMM("y", family, eta, effects, "laplace", observed=data["count"])
    return model


def rongelap_rates(data):
    """Han and Lee, Table 4: the covariance is exp(log_sill - exp(log_decay) * d / 100 m)."""
    with pm.Model() as model:
        beta, effects = pm.Flat("beta"), {"field": field(data[["x", "y"]] / 100, 0.5)}
        pm.Deterministic("log_sill", pt.log(model["sill"]))
        pm.Deterministic("log_decay", -pt.log(model["phi"]))
        rates = data["count"] / data["time"]
        pml.GLMM("y", pml.Poisson(fractional=True), beta, effects, "laplace", observed=rates)
    return model


def mating_design(data):
    """The intercept, a Whiteside female, a Whiteside male, and both."""
    female, male = data["female_type"] == "W", data["male_type"] == "W"
    return np.column_stack([np.ones(len(data)), female, male, female & male])


def pooled_design(data):
    """The same, with the fall season as the second column."""
    return np.insert(mating_design(data), 1, data["season"] == "fall", axis=1)


def salamander(data):
    """Han and Lee, section 5.1: independent, crossed effects of the female and the male."""
    with pm.Model() as model:
        eta = mating_design(data) @ pm.Flat("beta", shape=4)
        effects = {
            sex: pml.Grouped(data[sex], pm.HalfFlat(f"sigma_{sex}")) for sex in ("female", "male")
        }
        pml.GLMM("y", pml.Bernoulli(), eta, effects, "laplace", observed=data["mate"])
    return model


def salamander_pooled(data, shared=False):
    """Han and Lee, section 5.2: each animal has a summer and a fall effect, which are correlated.

    With `shared`, a male's fall effect is a multiple of his summer one.
    """
    fall = (data["season"] == "fall").to_numpy(float)
    seasons = np.column_stack([1 - fall, fall])
    with pm.Model() as model:
        eta, effects = pooled_design(data) @ pm.Flat("beta", shape=5), {}
        for sex in ("female", "male"):
            sd = pm.HalfFlat(f"sigma_{sex}", shape=2)
            if shared and sex == "male":
                pm.Deterministic("gamma", sd[1] / sd[0])
                rho = pt.constant(1.0)
            else:
                rho = pm.Uniform(f"rho_{sex}", -1, 1)
            chol = sd[:, None] * pt.stacklists([[1.0, 0.0], [rho, pt.sqrt(1 - rho**2)]])
            effects[sex] = pml.Grouped(data[f"{sex}_animal"], design=seasons, chol=chol)
        pml.GLMM("y", pml.Bernoulli(), eta, effects, "laplace", observed=data["mate"])
    return model


def clustered_counts(y, x, cluster, exposure=1.0):
    """Ha (2009)'s model 2.1: one covariate and a random intercept."""
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfFlat("sigma")
        pm.Deterministic("variance", sigma**2)
        eta = beta[0] + beta[1] * np.asarray(x, float) + np.log(np.asarray(exposure))
        pml.GLMM(
            "y", pml.Poisson(), eta, {"cluster": pml.Grouped(cluster, sigma)}, "laplace", observed=y
        )
    return model


def pump(data):
    """Ha (2009), Table 1."""
    return clustered_counts(data["failures"], data["intermittent"], data["pump"], data["time"])
