"""From a PyMC model and the arguments of `fit` to a solution."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_laplace.core.errors import LaplaceWarning, NumericalError, warn
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.catalog import resolve
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.declaring.observed import submodels_of
from pymc_laplace.declaring.refusals import check_parameters, impossible
from pymc_laplace.estimating.accuracy import Maximum, search
from pymc_laplace.estimating.estimate import Settings
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.estimating.refinement import accurate
from pymc_laplace.estimating.restricted import restricted_entries
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tables.labels import aligned
from pymc_laplace.tensors.probe import probe


def solve(
    model: pm.Model,
    method: str | Method | None = None,
    reml: bool | Sequence[str] = False,
    start: Mapping[str, Any] | None = None,
    priors: bool = False,
    algorithm: str = "quasi-newton",
    seed: int | None = None,
    small_sample: bool = False,
) -> Solution:
    problem = prepare(model, method, priors)
    problem = problem.with_fields([marginal.exact_if_cheap() for marginal in problem.marginals])
    start = by_label(problem.graph, {} if start is None else start)
    _check_variables(problem.graph, start)
    problem = Problem(_with_finite_eta(problem.graph, start)).with_marginals(problem.marginals)
    if not all(m.response.active.any() for m in problem.marginals):
        raise ValueError("There is nothing to fit: every response is missing or has no weight.")
    automatic = [m.automatic and algorithm == "quasi-newton" for m in problem.marginals]
    with blas_threads(large=True):
        settings = Settings(restricted_entries(problem, reml), algorithm, seed, small_sample)
        problem.glm.check_levels()
        first = search(problem.first_order(automatic), settings, start, [])
        best, verdict, error = accurate(Maximum(first, first.estimator.log, start), automatic)
    best.solution.verdict, best.solution.field_error = verdict, error
    return best.solution


def tentative(model: pm.Model, method: str | None = None) -> Solution | None:
    """The ML fit, without its warnings, or None for a model that only MCMC can fit."""
    with (
        warnings.catch_warnings(action="ignore", category=LaplaceWarning),
        suppress(ValueError, NumericalError),
    ):
        return solve(model, method)
    return None


def prepare(
    model: pm.Model, method: str | Method | None, priors: bool, every: bool = False
) -> Problem:
    chosen = None if method is None else resolve(method)
    for submodel in submodels_of(model):
        if (y := probe(submodel.y)) is not None:
            check_parameters(submodel, y)
    problem = Problem(ModelGraph(model, priors, every=every))
    if chosen is None:
        return problem
    for marginal in problem.marginals:
        if chosen != marginal.spec.method and (caution := chosen.caution(marginal.layout)):
            warn(caution)
    return problem.with_method(chosen)


def by_label(graph: ModelGraph, values: Mapping[str, Any]) -> dict[str, Any]:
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


def _with_finite_eta(graph: ModelGraph, start: Mapping[str, Any]) -> ModelGraph:
    """The search begins at the priors' centres, where log(a) or a / b may not exist."""
    etas = graph.of_z([submodel.eta for submodel in graph.submodels])
    for z in (graph.initial, graph.to_z(start, base=graph.initial)):
        pairs = zip(etas(z), graph.marginals, strict=True)
        if all(not impossible(eta, m.data.y, m.response.vanishes).any() for eta, m in pairs):
            return graph.starting_at(z)
    raise ValueError(
        "`eta` is not finite at the variables' initial values. Pass values in `start` at which "
        "it is, or give the variables priors with the right support."
    )


def _check_variables(graph: ModelGraph, start: Mapping[str, Any]) -> None:
    for u in graph.unknowns:
        if not u.rv.dtype.startswith("float"):
            raise ValueError(f"{u.name!r} is discrete, and `fit` needs gradients. Use pm.sample.")
        behind = set() if u.name in graph.defaults else set(ancestors(u.rv.owner.inputs))
        if parents := [other.name for other in graph.unknowns if other.rv in behind]:
            raise ValueError(
                f"The prior of {u.name!r} depends on {parents[0]!r}. That makes it a random "
                "effect, which `fit` would treat as fixed. Declare it in the GLMM's `effects`, "
                "for example with pml.Grouped, or use pm.sample."
            )
    graph.to_z(start, base=graph.initial)
    if start and not any(u.name in start for u in graph.unknowns):
        raise ValueError(f"`start` names no free variable of {[u.name for u in graph.unknowns]}.")
