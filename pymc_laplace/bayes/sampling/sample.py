"""`sample`."""

import logging
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import CircularTransform

from pymc_laplace.bayes.groups import data_groups, draws_group
from pymc_laplace.bayes.origin import STAMP
from pymc_laplace.bayes.sampling.choice import PeakTrial, first_order_findings
from pymc_laplace.bayes.sampling.fallback import by_pymc
from pymc_laplace.bayes.sampling.independence import Chains, Independence, Unsuited
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak, all_peaks, first_peak, starts
from pymc_laplace.bayes.sampling.propriety import (
    flat_entries,
    refuse_level_tails,
    refuse_open_coefficients,
)
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.compat import new_idata
from pymc_laplace.core.errors import Finding, NumericalError, check_count, warn
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.records import ATTRIBUTE, record_of
from pymc_laplace.estimating.refinement import FieldError, accurate, field_findings, measure
from pymc_laplace.estimating.solve import prepare
from pymc_laplace.model.copying import model_with_method
from pymc_laplace.model.supports import has_point_mass, is_normalised
from pymc_laplace.parallel import Workers, count_cores

# Beyond so many entries, or so many that are no coefficients, no proposal is worth the search.
MOST, MOST_OTHERS = 120, 20
RUGGED = 3  # peaks, from which on there are likely to be more
DOUBTFUL = 0.1  # the share of draws at which a method may doubt itself without a warning
FAILED = 0.003  # and of the proposals beside the draws at which the likelihood may fail
STAMPED = 50  # draws from one that records the first order to the next, if that costs extra

_log = logging.getLogger("pymc").getChild("laplace")


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    chains: int = 4,
    method: str | Method | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    *,
    cores: int | None = None,
) -> Any:
    """Sample the posterior of a model's parameters, with no compilation and nothing to tune.

    The sampler is independence Metropolis, from a proposal that it fits to the posterior. Where
    that does not cope, it warns and changes to PyMC's NUTS. An improper posterior is refused. A
    default mesh or Vecchia field is refined at the posterior's peak. The model is not changed.

    Parameters
    ----------
    model
        A model with an observed `GLMM`. Inside `with model:` it may be left out.
    draws
        Of each chain.
    chains
        How many. They are independent given the proposal.
    method
        Overrides the model's method. `"auto"` chooses one at the posterior's peak, before the run.
    random_seed
        Makes the draws repeatable, whatever the number of cores.
    progressbar
        Whether a long run shows its progress.
    cores
        How many processes to use. The default is the machine's cores, up to four. Inside
        `joblib.parallel_config`, its workers take the work unless this is 1.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`. The attributes of `posterior` and of `sample_stats` include
        `sampler`, `method`, `approximations`, `log_evidence`, `log_evidence_se` and `pareto_k`.

    References
    ----------
    Tierney, L. (1994). Markov chains for exploring posterior distributions. *Annals of
    Statistics* 22, 1701–1728.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> idata = pml.sample(model, draws=200, chains=2, random_seed=1, cores=1)
    >>> sigma = idata.posterior["sigma"]
    >>> sigma.shape, round(float(sigma.mean()))
    ((2, 200), 1)
    """
    started, model, processes = perf_counter(), pm.modelcontext(model), count_cores(cores)
    check_count("draws", draws, 1)
    check_count("chains", chains, 1)
    rng, problem = np.random.default_rng(random_seed), prepare(model, method, False, every=True)
    if not problem.graph.size:
        raise ValueError("The model has no free variable to sample.")
    for rv in filter(has_point_mass, model.free_RVs):
        raise ValueError(
            f"The prior of {rv.name!r} has a point mass, which no sampler of densities can visit. "
            "Use pm.Truncated, or multiply a continuous variable by a pm.Bernoulli one."
        )
    declared = problem.marginals
    problem = problem.with_fields([marginal.exact_if_cheap() for marginal in declared])
    automatic = [marginal.automatic for marginal in problem.marginals]
    target = LogPosterior(problem.first_order(automatic))
    peaks, flat, found_wanting = list[PosteriorPeak](), list[str](), list[Finding]()
    try:
        with blas_threads(large=False):
            _require_real(target)
            points = starts(target)
            sides = flat_entries(target, points[0])
            flat = target.names(sides[0] | sides[1])
            refuse_open_coefficients(target, sides[0] & sides[1])
            if (crowded := _too_many(target)) or (first := first_peak(target, points)) is None:
                refuse_level_tails(target, points[0], np.ones(target.size), sides)
                raise Unsuited(crowded or "no peak of the posterior was found")
            refuse_level_tails(target, first.centre, first.sd, sides)
            try:
                chosen, verdict, error = accurate(PeakTrial(target, first), automatic)
            except NumericalError as failure:
                raise Unsuited(str(failure)) from None
            target, first = chosen.target, chosen.peak
            found_wanting += field_findings(chosen, error, chosen.labels)
            if verdict is not None:
                found_wanting += verdict.findings()
                _log.info(
                    f"method='auto' takes {_method_names(target.marginals)!r} for these data."
                )
            peaks = all_peaks(target, first, points[1:], rng)
            target = target.around(peaks[0].centre)
            found_wanting += [] if all(automatic) else first_order_findings(target, peaks[0])
        for finding in found_wanting:
            warn(finding)
        if len(peaks) >= RUGGED:
            warn(
                f"The posterior has at least {len(peaks)} peaks, and may have more that were not "
                "found and are not sampled. Narrow the priors to the values that are plausible."
            )
        with Workers.on_cores(target, cores, progressbar) as workers:
            sampled = Independence(target, peaks, workers, rng).run(draws, chains)
    except Unsuited as unsuited:
        reason = str(unsuited)
    else:
        _warn_of_doubts(target, peaks[0], sampled)
        return _result(target, sampled, bool(flat), started)

    warn(
        f"pml.sample changes to PyMC's NUTS, because {reason}. That compiles, and gives no "
        "evidence."
    )
    if peaks:
        _warn_of_settled_fields(target, peaks[0], declared)
    # Without a peak to judge by, "auto" stays the method that needs none.
    marginals = target.marginals if peaks else problem.marginals
    if method is not None or any(automatic):
        model = model_with_method(model, *(marginal.spec.method for marginal in marginals))
    options = {"draws": draws, "chains": chains, "cores": processes, "progressbar": progressbar}
    idata = by_pymc(model, target, peaks[0] if peaks else None, rng, flat, **options)
    attrs = dict.fromkeys(("log_evidence", "log_evidence_se", "pareto_k"), np.nan)
    for group in ("posterior", "sample_stats"):
        idata[group].attrs.update(
            attrs, sampler="NUTS", sampler_reason=reason, method=_method_names(marginals)
        )
    return idata


def _warn_of_settled_fields(
    target: LogPosterior, peak: PosteriorPeak, declared: Sequence[Marginal]
) -> None:
    """PyMC's samplers cannot take the approximations that were refined at the peak."""
    pairs = zip(target.marginals, declared, strict=True)
    marginals = [m.with_priors(first.settled().layout.priors) for m, first in pairs]
    if record_of(marginals) == record_of(target.marginals):
        return
    trial = PeakTrial(target, peak)
    try:
        trial = trial.on(marginals, afresh=False)
        error = measure(trial)
    except NumericalError as failure:
        error = FieldError(np.zeros(0), np.nan, str(failure))
    for finding in field_findings(trial, error, trial.labels):
        warn(finding)


def _method_names(marginals: Sequence[Marginal]) -> str:
    return "+".join(marginal.spec.method.name for marginal in marginals)


def _require_real(target: LogPosterior) -> None:
    for rv in target.rvs:
        if rv.dtype != "float64":
            kind = "has single precision" if rv.dtype.startswith("float") else "is discrete"
            raise Unsuited(f"{rv.name!r} {kind}")
        if isinstance(target.model.rvs_to_transforms[rv], CircularTransform):
            raise Unsuited(f"{rv.name!r} is an angle")


def _too_many(target: LogPosterior) -> str | None:
    others = int((~target.coefficients).sum())
    if target.size <= MOST and others <= MOST_OTHERS:
        return None
    return f"the model has {target.size} parameters, of which {others} are no coefficients"


def _warn_of_doubts(target: LogPosterior, peak: PosteriorPeak, chains: Chains) -> None:
    last, kept = chains.last, chains.kept.ravel()
    if len(doubts := list(filter(None, last.evaluated.doubt[kept]))) > DOUBTFUL * len(kept):
        warn(doubts[0])
    for marginal, params in zip(target.marginals, target.parameters(peak.centre), strict=True):
        if rivals := marginal.rivals(params):
            warn(rivals)
    drawn = last.w[kept]
    low, high = drawn.min(axis=0) - drawn.std(axis=0) / 2, drawn.max(axis=0) + drawn.std(axis=0) / 2
    inside = last.evaluated.failure[((low < last.w) & (last.w < high)).all(axis=1)]
    if (failures := Counter(filter(None, inside))).total() > FAILED * len(inside):
        warn(
            f"The likelihood could not be evaluated at {failures.total() / len(inside):.1%} of the "
            f"proposals beside the draws, because {failures.most_common(1)[0][0]}. The posterior "
            "leaves those values out. Check that each variable's prior has the right support."
        )


def _stamps(target: LogPosterior, chains: Chains) -> Array:
    """A method that does not pass by the first order gets its value at a few of the draws."""
    stamps = chains.last.evaluated.first_order[chains.kept.ravel()]
    if np.isnan(stamps).any():
        plain = target.with_marginals(target.problem.with_method(Laplace()).marginals)
        few = np.arange(len(stamps)) % chains.kept.shape[1] % STAMPED == 0
        values = plain(chains.points[few]).first_order
        stamps[few] = np.where(values > -np.inf, values, np.nan)
    return stamps


def _result(target: LogPosterior, chains: Chains, flat: bool, started: float) -> Any:
    graph, last, kept = target.graph, chains.last, chains.kept.ravel()
    known = not flat and all(
        is_normalised(rv, graph.model.rvs_to_transforms[rv]) for rv in target.rvs
    )
    stats = {
        "lp": last.evaluated.logp[kept],
        "acceptance_rate": chains.acceptance.ravel(),
        "diverging": np.zeros(len(kept), bool),  # ArviZ's plots look for it
        STAMP: _stamps(target, chains),
    }
    groups = {"posterior": target.natural(chains.points), "sample_stats": stats}
    attrs = {
        "sampler": "independence Metropolis",
        "method": _method_names(target.marginals),
        ATTRIBUTE: record_of(target.marginals),
        "log_evidence": float(chains.log_evidence) if known else np.nan,
        "log_evidence_se": last.weights.error if known else np.nan,
        "pareto_k": last.weights.pareto_k,
        "steps_per_draw": chains.steps,
        "evaluations": chains.evaluations,
        "inference_library": "pymc_laplace",
        "created_at": datetime.now(UTC).isoformat(),
        "sampling_time": perf_counter() - started,
    }
    drawn = {
        k: draws_group(graph, v, len(chains.kept)).assign_attrs(attrs) for k, v in groups.items()
    }
    return new_idata(**drawn, **data_groups(graph))
