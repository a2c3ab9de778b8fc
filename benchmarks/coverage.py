"""How often do default 95% intervals cover? Run ``python -m benchmarks.coverage``.

Each replicate draws new effects and responses, and takes `pml.fit(model).summary()` with every
default. The asymptotic intervals of the same fit stand beside those.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from scipy.spatial.distance import cdist

import pymc_laplace as pml
from benchmarks.report import arguments, row, table

INTERCEPT, SLOPE = 0.5, 0.4


@dataclass(frozen=True)
class Replicate:
    formula: str
    frame: pd.DataFrame
    family: str
    scales: dict
    context: dict = field(default_factory=dict)

    @property
    def truth(self):
        return {"Intercept": INTERCEPT, "x": SLOPE} | self.scales


def replicate(rng, terms, frame, effect, family, scales, **context):
    f = INTERCEPT + SLOPE * frame["x"].to_numpy() + effect
    y = {
        "normal": lambda: rng.normal(f),
        "poisson": lambda: rng.poisson(np.exp(f)),
        "bernoulli": lambda: rng.binomial(1, special.expit(f)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(3, np.exp(f) / 3)),
    }[family]()
    noise = {"normal": {"sigma": 1.0}, "negative_binomial": {"alpha": 3.0}}.get(family, {})
    return Replicate(f"y ~ x + {terms}", frame.assign(y=y), family, scales | noise, context)


def groups(sizes, family, sd, rng):
    """Every second group is treated."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    frame, effect = pd.DataFrame({"g": g, "x": g % 2}), rng.normal(0, sd, len(sizes))[g]
    return replicate(rng, "(1 | g)", frame, effect, family, {"g_sd": sd})


def slopes(rng):
    g, x = np.repeat(np.arange(8), 12), np.tile(np.linspace(-1.5, 1.5, 12), 8)
    a, b = rng.multivariate_normal([0, 0], [[1, 0.21], [0.21, 0.49]], 8).T
    scales = {"g_sd[Intercept]": 1.0, "g_sd[x]": 0.7}
    frame = pd.DataFrame({"g": g, "x": x})
    return replicate(rng, "(1 + x | g)", frame, a[g] + b[g] * x, "normal", scales)


def sites(count, ls, family, rng):
    """On the unit square, with a trend from west to east."""
    xy = rng.uniform(size=(count, 2))
    r = np.sqrt(2) * cdist(xy, xy) / ls + 1e-12
    effect = 0.7 * np.linalg.cholesky(r * special.k1(r)) @ rng.normal(size=count)
    frame = pd.DataFrame({"x": 2 * xy[:, 0] - 1, "east": xy[:, 0], "north": xy[:, 1]})
    scales, frame["hours"] = {"field_sd": 0.7, "field_ls": ls}, 3.0 if family == "poisson" else 1.0
    terms = "offset(log(hours)) + field(east, north)"
    return replicate(rng, terms, frame, effect + np.log(frame["hours"]), family, scales)


def areas(rng):
    """A lattice of 7 by 7, with 70% of the variance in the spatial part."""
    cells = np.indices((7, 7)).reshape(2, -1).T
    W = (cdist(cells, cells) == 1).astype(int)
    K = np.linalg.pinv(np.diag(W.sum(axis=1)) - W, hermitian=True)
    K = 0.7 * K / np.exp(np.log(K.diagonal()).mean()) + 0.3 * np.eye(49)
    effect = 0.5 * np.linalg.cholesky(K) @ rng.normal(size=49) + np.log(10)
    frame = pd.DataFrame({"area": np.arange(49), "x": cells[:, 0] / 3 - 1, "people": 10.0})
    terms = "offset(log(people)) + bym2(area, W, name='map')"
    return replicate(rng, terms, frame, effect, "poisson", {"map_sd": 0.5}, W=W)


def series(rng):
    """Three counts in each of 40 years, with a trend."""
    K = 0.6 ** np.abs(np.subtract.outer(*[np.arange(40)] * 2))
    year = np.repeat(np.arange(40), 3)
    effect = (0.6 * np.linalg.cholesky(K) @ rng.normal(size=40))[year]
    frame = pd.DataFrame({"year": 1981 + year, "x": year / 19.5 - 1})
    scales = {"ar1_year_sd": 0.6, "ar1_year_rho": 0.6}
    return replicate(rng, "ar1(year)", frame, effect, "poisson", scales)


DESIGNS = {
    "four": ("4 groups of 10, normal", partial(groups, [10] * 4, "normal", 0.7)),
    "six": ("6 groups of 10, normal", partial(groups, [10] * 6, "normal", 0.7)),
    "unbalanced": (
        "10 groups of 1 to 40, normal",
        partial(groups, [1, 2, 2, 3, 4, 6, 9, 14, 22, 40], "normal", 0.7),
    ),
    "slopes": ("8 groups with slopes, normal", slopes),
    "counts": ("6 groups of 10, Poisson", partial(groups, [10] * 6, "poisson", 0.5)),
    "binary": ("10 groups of 20, binary", partial(groups, [20] * 10, "bernoulli", 1.0)),
    "thirty": (
        "30 groups of 5, negative binomial",
        partial(groups, [5] * 30, "negative_binomial", 0.6),
    ),
    "short": ("40 sites, range 0.08, Poisson", partial(sites, 40, 0.08, "poisson")),
    "long": ("60 sites, range 0.25, Poisson", partial(sites, 60, 0.25, "poisson")),
    "many": ("500 sites, range 0.15, normal", partial(sites, 500, 0.15, "normal")),
    "map": ("BYM2 on 49 areas, Poisson", areas),
    "series": ("AR1 over 40 years, Poisson", series),
    "strong": ("4 groups with a large variance, normal", partial(groups, [10] * 4, "normal", 3.0)),
}


def intervals(name, seed):
    """By parameter: the truth, the default interval, and the asymptotic one."""
    case = DESIGNS[name][1](np.random.default_rng([list(DESIGNS).index(name), seed]))
    with warnings.catch_warnings(action="ignore", category=pml.LaplaceWarning):
        fit = pml.fit(pml.from_formula(case.formula, case.frame, case.family, context=case.context))
        ends = fit.summary()[["lower", "upper"]]
        ends[["low", "high"]] = fit._solution.uncertainty.intervals(0.95)
    return ends.loc[list(case.truth)].assign(truth=list(case.truth.values()))


def coverage(name, replicates, jobs=1):
    """An interval that is missing counts as a miss."""
    ends = pd.concat(Parallel(jobs)(delayed(intervals)(name, seed) for seed in range(replicates)))
    columns = {}
    for kind, (lower, upper) in {"": ("lower", "upper"), "asymptotic ": ("low", "high")}.items():
        covers = (ends[lower] <= ends["truth"]) & (ends["truth"] <= ends[upper])
        columns[f"{kind}coverage"] = covers.groupby(level=0, sort=False).mean()
        widths = (ends[upper] - ends[lower]).groupby(level=0, sort=False)
        columns[f"{kind}width"] = widths.median()
        columns[f"{kind}wide"] = widths.quantile(0.9, interpolation="lower")
    return pd.DataFrame(columns)


if __name__ == "__main__":
    options = arguments(
        __doc__, DESIGNS, replicates=(1000, "for each design"), jobs=(2, "how many processes")
    )
    table("design", "parameter", "covered", "median width", "90% narrower than", "asymptotic")
    for name in options.parts:
        title = DESIGNS[name][0]
        for parameter, r in coverage(name, options.replicates, options.jobs).iterrows():
            asymptotic = f"{r['asymptotic coverage']:.1%}, width {r['asymptotic width']:.2f}"
            widths = f"{r['width']:.2f}", f"{r['wide']:.3g}"
            row(title, f"`{parameter}`", f"{r['coverage']:.1%}", *widths, asymptotic)
            title = ""
