"""Fields on a mesh, over space and time. Run ``python -m benchmarks.surveys [part ...]``.

The cod models need the data folder, with the mesh that sdmTMB 0.7.4 makes at a cutoff of 10 km.
"""

import warnings
from statistics import median
from time import process_time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_laplace as pml
from benchmarks import cases
from benchmarks.engines import measure
from benchmarks.field_data import exported
from benchmarks.report import arguments, row, table
from benchmarks.speed import vecchia_fit

# sdmTMB 0.7.4 is not run here. These are its log-likelihood, and its CPU seconds with standard
# errors on one core of a machine of the same kind.
SDMTMB = {
    "one field": (-6423.6253, 4.1),
    "rotated field": (-6421.6467, 2.0),
    "yearly fields": (-6418.4758, 9.2),
    "hurdle": (-6242.7911, 26.0),
    "Poisson link": (-6227.5403, 3.1),
    "walking fields": (-6320.7586, 14.0),
}


def cod_inputs():
    mesh = pml.SPDE(None, exported("pcod_mesh_vertices"), exported("pcod_mesh_triangles"))
    return pml.datasets.load("pcod"), mesh


def cod_model(name, trawls, mesh):
    import pymc as pm

    def over_time(field):
        if name == "walking fields":
            return pml.SpaceTime(field, pd.factorize(trawls["year"], sort=True)[0], walk=1)
        return pml.Replicated(field, trawls["year"])

    def fields(prefix="", yearly=True):
        stretch = pm.Flat("stretch", shape=2) if name == "rotated field" else None
        cov = pml.Matern(2, pm.HalfFlat(f"{prefix}range") / 2, nu=1, stretch=stretch)
        scales = pm.HalfFlat(f"{prefix}sd", shape=1 + yearly)
        own = [
            pml.Field(trawls[["X", "Y"]], cov, scales[k], approx=mesh) for k in range(1 + yearly)
        ]
        later = {f"{prefix}yearly": over_time(field) for field in own[1:]}
        return {f"{prefix}lasting": own[0], **later}

    with pm.Model() as model:
        if name not in ("yearly fields", "hurdle"):
            X = np.column_stack([np.ones(len(trawls)), trawls[["depth_scaled", "depth_scaled2"]]])
            eta, effects = X @ pm.Flat("beta", shape=3), fields(yearly=name == "walking fields")
        else:
            which = pm.Data("which", pd.factorize(trawls["year"], sort=True)[0])
            eta, effects = pm.Flat("beta", shape=9)[which], fields()
        if name == "hurdle":
            presence = pm.Flat("gamma", shape=9)[which], fields("zero_")
            family = pml.Hurdle(pml.Gamma(pm.HalfFlat("alpha")), *presence)
        elif name == "Poisson link":
            numbers = X @ pm.Flat("gamma", shape=3), fields("zero_", yearly=False)
            family = pml.Hurdle(pml.Gamma(pm.HalfFlat("alpha")), *numbers, link="poisson")
        else:
            family = pml.Tweedie(pm.HalfFlat("phi"), pm.Uniform("p", 1, 2))
        pml.GLMM("density", family, eta, effects, "laplace", observed=trawls["density"])
    return model


def cod_grid(trawls):
    """The arguments of the yearly totals, at 4 km2 a cell."""
    years = pd.DataFrame({"year": np.unique(trawls["year"]), "which": range(9)})
    grid = pml.datasets.load("qcs_grid").merge(years, how="cross")
    at, data = {"lasting": grid, "yearly": grid}, {"which": grid["which"]}
    return {"at": at, "data": data, "weights": 4, "by": grid["year"], "progressbar": False}


def cod():
    """CPU seconds on one core, from the declaration to the standard errors."""
    inputs = cod_inputs()
    table("model", "first call", "later ones", "sdmTMB, stated", "log-likelihood", "times faster")
    for name, (loglik, theirs) in SDMTMB.items():
        seconds = []
        for _ in range(4):
            with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                start, fit = process_time(), pml.fit(cod_model(name, *inputs), small_sample=False)
                fit.se  # noqa: B018
            seconds.append(process_time() - start)
        times = (f"{own:.2f} s" for own in (seconds[0], median(seconds[1:]), theirs))
        row(name, *times, f"{fit.loglik - loglik:+z.4f}", f"{theirs / median(seconds[1:]):.1f}")


def _exact_totals(fit, points, draws=2400):
    """By Hamiltonian Monte Carlo over the vertices, with Laplace's precision as the mass."""
    from pymc_laplace.prediction.conditional import loadings as loadings_of
    from pymc_laplace.prediction.sources import FitSource
    from pymc_laplace.prediction.target import Target

    source, rng = FitSource(fit._solution, plug_in=True), np.random.default_rng(0)
    rows = source.points(Target(at=points["at"], data=points["data"], scale="link"))
    ((given, _),) = source.shares(rows, 1, "mode")
    (predictor,), mode = rows.predictors, given.states[0].gaussian
    eta = predictor.fixed(given.z, rows.everything)
    loadings = loadings_of(predictor, given.states[0], rows.everything)
    prior, factor = mode.factor.prior, mode.factor.factor

    def energy(x, v):
        d0, d1 = mode.likelihood.cells(g := prior.predictor(x), 1)
        kinetic = v @ prior.times(v) + mode.factor.W @ prior.predictor(v) ** 2
        return prior.penalty(x, g) - d0.sum() + kinetic / 2, prior.gather(d1) - prior.times(x)

    x, totals = mode.x + mode.shift, []
    for _ in range(100 + draws):
        y, v, h = x, factor.root(rng.standard_normal((len(x), 1)))[:, 0], rng.uniform(0.08, 0.16)
        before, force = energy(x, v)
        for k in range(12):
            v = v + (h if k else h / 2) * factor.solve(force)
            force = energy(y := y + h * v, v)[1]
        after = energy(y, v + h / 2 * factor.solve(force))[0]
        x = y if after - before < rng.standard_exponential() else x
        totals.append(np.bincount(points["data"]["which"], np.exp(eta + loadings.mean(x))))
    return points["weights"] * np.mean(totals[100:], axis=0)


def totals():
    """The cod's yearly totals at the estimated parameters, against their exact means."""
    trawls, mesh = cod_inputs()
    fit, points = (
        pml.fit(cod_model("yearly fields", trawls, mesh), small_sample=False),
        cod_grid(trawls),
    )
    exact = _exact_totals(fit, points)
    found = {
        method: fit.predict_total(**points, method=method, draws=2, plug_in=True)
        for method in ("epsilon", "corrected")
    }
    means = {"at the mode": found["epsilon"]["at_mode"]} | {k: v["mean"] for k, v in found.items()}
    table("total", "error over the nine years")
    for name, own in means.items():
        row(name, " to ".join(f"{end(own / exact - 1):+.1%}" for end in (np.min, np.max)))


def large():
    """With standard errors, beside GPBoost's fit of 20,000 Vecchia sites without them."""
    works = {
        "100,000 counts, 20,000 nodes": cases.on_mesh(100_000, 0.009),
        "1,000,000 counts, 20,000 nodes": cases.on_mesh(1_000_000, 0.009),
        "100,000 counts, 1,000 nodes by 20 years": cases.on_mesh(100_000, 0.05, years=20),
    }
    peer = vecchia_fit("GPBoost", 20_000)
    print("\nGPBoost", f"takes {peer.seconds:.0f} s" if peer else "is absent")
    table("work", "nodes", "seconds", "MB", "times faster")
    for work, case in works.items():
        run = measure("ours", case, warm=False)
        nodes, seconds = pml.SPDE(case.cutoff).covering(case.coords), run.seconds
        ratio = f"{peer.seconds / seconds:.1f}" if peer else ""
        row(work, f"{len(nodes.vertices):,}", f"{seconds:.1f}", f"{run.megabytes:,.0f}", ratio)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (cod, totals, large)}
    for part in arguments(__doc__, PARTS).parts:
        PARTS[part]()
