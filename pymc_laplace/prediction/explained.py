"""The shares of variance that the fixed terms and the effects explain, on the link scale.

See Nakagawa, Johnson and Schielzeth (2017). Random slopes count by their mean variance over the
rows (Johnson 2014).
"""

import numpy as np
import pandas as pd

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.inversion import least_number
from pymc_laplace.core.types import Array
from pymc_laplace.model.examination import offset
from pymc_laplace.prediction.averages import is_sample
from pymc_laplace.prediction.points import Key
from pymc_laplace.prediction.sources import FitSource
from pymc_laplace.prediction.target import Target

LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}  # the noise behind a link
STEP = 1e-5  # of the predictor, for the slope of a proportion


def explained(source: FitSource, var_name: str | None) -> pd.Series:
    graph, solution, glmm = source.graph, source.solution, source.graph.glmm(var_name)
    record, place = glmm.record, glmm.places["eta"]
    t, own, likelihood = place.t, place.rows(source.marginals), solution.likelihood(place.t)
    if record.predictors.keys() - {"eta", "logit_psi"}:
        raise ValueError("With a Predictor the rows differ in their noise, and so there is no r2.")
    if len(list((whole := likelihood.family.member(place.k)[1]).split())) > 1:
        raise ValueError("Rows of different families have no common variance, and so no r2.")
    samples, names = is_sample(source, var_name), record.predictors["eta"].effects
    over = [name for name in names if samples[name]]
    points = source.points(Target(var_name=var_name, scale="link", over=over))
    rows = likelihood.active[own]
    family = whole.plain.innermost[rows]
    weights = likelihood.weights[own][rows] * family.trials
    with points.working():
        given = source.conditional(points, "corrected")
        pieces = [given.means(chunk) for chunk in given.plan.chunks()]
        f = np.concatenate([piece[points.main] for piece in pieces])[rows]
        variance = np.zeros(len(f))
        if over:
            variance = np.concatenate([piece[Key("averaged", "eta")] for piece in pieces])[rows]
        # An effect with a value of its own for each row is overdispersion.
        lone, params = 0.0, solution.params[t].effects
        structures = place.structures(source.marginals)
        for e, name in ((e, usage.name) for e, usage, _ in place.submodel.uses(place.k)):
            roles, design = record.effects[name].form.roles, structures[name].design
            plain = (
                design.index.shape[1] == 1 and np.all(design.weights == 1) and not design.factors
            )
            each_row = plain and len(np.unique(design.unit[rows])) == len(f)
            if name in over and each_row and len(roles) == 1 and roles[0].independent:
                lone += float(np.mean(params[e][0] ** 2))
        noise = lone + _noise(family, f, variance, weights)
    fixed, count = f - np.broadcast_to(offset(graph, place), len(rows))[rows], max(weights.sum(), 2)
    of_fixed, of_effects = (
        float(np.cov(fixed, aweights=weights, ddof=0)) * count / (count - 1),
        np.average(variance, weights=weights) - lone,
    )
    total = of_fixed + of_effects + noise
    shares = {"marginal": of_fixed / total, "conditional": (of_fixed + of_effects) / total}
    return pd.Series(shares | {"icc": of_effects / (of_effects + noise)}, name=glmm.name)


def _noise(family: Family, f: Array, variance: Array, weights: Array) -> float:
    """The variance on the link scale that stands for the family's own, at the mean response."""

    def average(values: Array) -> float:
        return float(np.average(np.broadcast_to(values, f.shape), weights=weights))

    link = family.link_name
    if link == "identity":
        return average(family.variance(f))
    if link == "log":  # that of a log-normal with the same coefficient of variation
        typical = np.full(len(f), np.log(average(np.exp(f + variance / 2))))
        return average(np.log1p(family.variance(typical) / family.mean(typical) ** 2))
    if link == "inverse":  # by the delta method, at the mean predictor
        typical = np.full(len(f), average(f))
        return average(family.variance(typical) * typical**4)
    if link not in LATENT:
        raise ValueError(f"The link of the {family.name} family is unknown, so it has no r2.")
    if family.categories:
        return LATENT[link]
    p, zero = average(family.expectation(f, variance)[0]), np.zeros(len(f))
    if family.plain_link:
        typical = family.link(p + zero)
    else:
        typical = zero + least_number(lambda x: np.array(average(family.mean(x + zero)) >= p), ())
    slope = (family.inverse_link(typical + STEP) - family.inverse_link(typical - STEP)) / (2 * STEP)
    if not family.whole:  # by the delta method
        return average(family.variance(typical) / slope**2)
    spread = family.variance(typical) / (family.trials * p * (1 - p))
    # That of one trial, however they are grouped, and of any correlation between a row's trials
    correlation = (spread - 1) / np.maximum(family.trials - 1, 1)
    return LATENT[link] + average(correlation * p * (1 - p) / slope**2)
