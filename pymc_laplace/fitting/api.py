"""`fit` and `loglik`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_laplace.binding.graph import ModelGraph
from pymc_laplace.binding.labels import aligned
from pymc_laplace.binding.terms import glmm_terms
from pymc_laplace.binding.validation import impossible
from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.catalog import resolve
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.fitting.estimation import ALGORITHMS, Settings, estimate
from pymc_laplace.fitting.findings import findings
from pymc_laplace.fitting.problem import Objective, Problem
from pymc_laplace.fitting.restricted import restricted_entries
from pymc_laplace.fitting.result import Fit
from pymc_laplace.fitting.solution import Solution


def loglik(model: pm.Model, params: Mapping[str, Any], method: str | Method | None = None) -> float:
    """The marginal log-likelihood at the given parameters, with every constant.

    Other observed variables and potentials count, and priors do not.

    Parameters
    ----------
    model
        A model with an observed `GLMM`.
    params
        A value for each free variable, on its natural scale, such as `fit.params`.
    method
        Overrides the model's method.

    Returns
    -------
    float
        Minus infinity, with a warning that says why, where it cannot be evaluated.
    """
    problem = _prepare(model, method, priors=False)
    z = problem.graph.to_z(_by_label(problem.graph, params))
    try:
        objective = Objective(problem.adapted(z))
        value = objective.value(z)
    except NumericalError as error:
        warn(f"The log-likelihood is taken as minus infinity, because {error}.")
        return -np.inf
    for marginal, result in zip(problem.marginals, objective.results, strict=True):
        if complaint := marginal.spec.method.complaint(result.doubt):
            warn(complaint)
    return float(value)


def fit(
    model: pm.Model | None = None,
    method: str | Method | None = None,
    reml: bool | Sequence[str] = False,
    start: Mapping[str, Any] | None = None,
    priors: bool = False,
    algorithm: str = "quasi-newton",
    *,
    random_seed: int | None = None,
) -> Fit:
    """Maximise the marginal likelihood of a model. The model is not changed.

    Parameters
    ----------
    model
        A model with an observed `GLMM`. Other observed variables and potentials count as
        likelihood. Each variable keeps the support of its prior. Inside `with model:` it may
        be left out.
    method
        Overrides the model's method.
    reml
        Integrate the coefficients out under a flat prior, and then estimate them by ML at the
        dispersion found. `True` takes every variable without bounds that enters `eta` linearly
        and no scale, and warns of any other in `eta`; a list names them.
    start
        Values on the natural scale, for any of the variables. They are tried beside the starts
        that come from the data.
    priors
        Maximise the posterior density on the natural scale, without Jacobians.
    algorithm
        `"quasi-newton"`; `"h-likelihood"`, with coefficients from the first order and the
        dispersion from `method`; or Hosseini's EM gradient algorithms `"aemg"` and `"mcemg"`.
    random_seed
        The seed of `"mcemg"`, 0 by default. ELA has its own, in `ELA(seed=...)`.
    """
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}. Choose one of {list(ALGORITHMS)}.")
    if random_seed is not None and algorithm != "mcemg":
        raise ValueError("Only algorithm='mcemg' takes `random_seed`. For ELA, use pml.ELA(seed=).")
    problem = _prepare(pm.modelcontext(model), method, priors)
    start = _by_label(problem.graph, {} if start is None else start)
    _check_variables(problem.graph, start)
    _find_finite_eta(problem.graph, start)
    if not all(m.response.active.any() for m in problem.marginals):
        raise ValueError("There is nothing to fit: every response is missing or has no weight.")
    settings = Settings(restricted_entries(problem, reml), algorithm, random_seed)
    try:
        with blas_threads(large=True):
            solution = Solution(*estimate(problem, settings, start))
            found = findings(solution, thorough=False)
    except NumericalError as error:
        raise ValueError(
            f"The likelihood cannot be evaluated at the start, because {error}. Check that each "
            "variable's prior has the right support, or pass other values in `start`."
        ) from None
    for finding in found:
        warn(str(finding))
    return Fit(solution)


def _prepare(model: pm.Model, method: str | Method | None, priors: bool) -> Problem:
    chosen = None if method is None else resolve(method)
    for term in glmm_terms(model):
        term.check()
    problem = Problem(ModelGraph(model, priors))
    if chosen is None:
        return problem
    for marginal in problem.marginals:
        if chosen != marginal.spec.method and (caution := chosen.caution(marginal.layout)):
            warn(caution)
    return problem.with_method(chosen)


def _by_label(graph: ModelGraph, values: Mapping[str, Any]) -> dict[str, Any]:
    """With each labelled value in the order of its variable's coordinates."""
    ordered = dict(values)
    for name, value in ordered.items():
        dims = graph.dims.get(name) or ()
        if dims and set(getattr(value, "dims", ())) == set(dims):
            value = value.transpose(*dims)
        for axis, dim in enumerate(dims):
            value = aligned(value, axis, graph.coords.get(dim), f"the value of {name!r}")
        ordered[name] = value
    return ordered


def _find_finite_eta(graph: ModelGraph, start: Mapping[str, Any]) -> None:
    """The search begins at the priors' centres, where log(a) or a / b may not exist."""
    etas = graph.function([p.eta for p in graph.by_term(graph.tensors)])
    for z in (graph.initial, graph.to_z(start, base=graph.initial)):
        pairs = zip(etas(*graph.split(z)), graph.marginals, strict=True)
        if all(not impossible(eta, m.data.y, m.spec.family.whole).any() for eta, m in pairs):
            graph.initial = z
            return
    raise ValueError(
        "`eta` is not finite at the variables' initial values. Pass values in `start` at which "
        "it is, or give the variables priors with the right support."
    )


def _check_variables(graph: ModelGraph, start: Mapping[str, Any]) -> None:
    for u in graph.unknowns:
        if not u.rv.dtype.startswith("float"):
            raise ValueError(f"{u.name!r} is discrete, and `fit` needs gradients. Use pm.sample.")
        behind = set(ancestors(u.rv.owner.inputs))
        if parents := [other.name for other in graph.unknowns if other.rv in behind]:
            raise ValueError(
                f"The prior of {u.name!r} depends on {parents[0]!r}. That makes it a random "
                "effect, which `fit` would treat as fixed. Declare it in the GLMM's `effects`, "
                "for example with pml.Grouped, or use pm.sample."
            )
    graph.to_z(start, base=graph.initial)
    if start and not any(u.name in start for u in graph.unknowns):
        raise ValueError(f"`start` names no free variable of {[u.name for u in graph.unknowns]}.")
