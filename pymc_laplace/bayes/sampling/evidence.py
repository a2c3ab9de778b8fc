"""The evidence: the mass of the posterior's density, over that of the priors.

PyMC's density of a prior need not integrate to one, as when an `ordered` transform cuts it. The
mass of such a prior is found by importance sampling.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_laplace.bayes.sampling.drawn import Drawn
from pymc_laplace.bayes.sampling.mixture import Student, StudentMixture
from pymc_laplace.bayes.sampling.peaks import bending_steps
from pymc_laplace.bayes.sampling.proposal import Proposal
from pymc_laplace.bayes.sampling.survey import Survey
from pymc_laplace.bayes.sampling.weights import Weights
from pymc_laplace.core.types import Array
from pymc_laplace.model.supports import is_normalised, is_proper

ROUNDS, PILOT, FINAL = 4, 1000, 6000  # of adaptation, and the points in each and at the end
UNKNOWN = {"log_evidence": np.nan, "log_evidence_se": np.nan}


def evidence(survey: Survey, drawn: Drawn, rng: np.random.Generator) -> dict[str, float]:
    """As attributes. It is NaN if a prior is improper, or its mass depends on other variables."""
    target, value, variance = survey.target, drawn.log_mass, drawn.log_mass_se**2
    if survey.flat or not all(map(is_proper, target.rvs)):
        return UNKNOWN
    for rv, span in zip(target.rvs, target.spans, strict=True):
        if is_normalised(rv, target.model.rvs_to_transforms[rv]):
            continue
        density, points = target.prior_of(rv), [survey.peaks[0].centre]
        if not set(target.rvs).isdisjoint(ancestors(rv.owner.inputs)):
            distances = np.abs(drawn.points - points[0]) / survey.peaks[0].sd
            points.append(drawn.points[distances.mean(axis=1).argmax()])
        first, *others = (_mass(partial(_along, density, x, span), x[span], rng) for x in points)
        for other in others:
            if abs(other.log_mean - first.log_mean) > 5 * np.hypot(other.error, first.error):
                return UNKNOWN
        if first.heavy:
            return UNKNOWN
        value, variance = value - first.log_mean, variance + first.error**2
    return {"log_evidence": value, "log_evidence_se": float(np.sqrt(variance))}


def _along(density: Callable[[Array], Array], point: Array, span: slice, values: Array) -> Array:
    points = np.tile(point, (len(values), 1))
    points[:, span] = values
    with np.errstate(all="ignore"):
        return np.nan_to_num(density(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _mass(density: Callable[[Array], Array], start: Array, rng: np.random.Generator) -> Weights:
    steps = bending_steps(density, start, np.ones(len(start), bool))
    first = Student(start, np.diag(steps), 3.0)
    proposal: Proposal | StudentMixture = StudentMixture(np.ones(1), (first,))
    for count in [PILOT] * ROUNDS + [FINAL]:
        x = proposal.draw(rng, count)
        weights = Weights(density(x) - proposal.logpdf(x))
        if count == PILOT:
            kept = (shares := weights.truncated()) > 0
            proposal = Proposal(x[kept], shares[kept], len(start), rng)
    return weights
