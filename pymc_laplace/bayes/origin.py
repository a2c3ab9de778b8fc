"""Whether a posterior was sampled from the model that it is used with.

Two models may have the same variables and responses, and differ in a link or a kernel. What tells
them apart is the log-probability that the sampler recorded with each draw.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_laplace.compat import get_group
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.declaring.observed import coding_of
from pymc_laplace.estimating.records import ATTRIBUTE, as_recorded
from pymc_laplace.marginalizing.model import translation_of
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tables.axes import in_order, variable_axes
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter

CHECKED = 3  # draws
TOLERANCE = 1e-3  # of a log-probability, far above the rounding error of a compiled model
# A draw of these samplers is not where their NUTS step, if any, recorded its log-probability.
_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}
# `sample` records this with each draw, and `Fit.to_arviz` as an attribute for its first one.
STAMP = "first_order_loglik"
SAMPLED_TOLERANCE = 0.02  # `sample` finds the effects' mode only so closely

Logliks = list[tuple[float, list[Parameters]]]  # each with the parameters at which it holds


def as_sampled(idata: Any, posterior: xr.Dataset, graph: ModelGraph) -> tuple[Marginal, ...]:
    """The model's GLMMs, with the approximations of their fields that gave these draws."""
    stats = get_group(idata, "sample_stats")
    attrs = ({} if stats is None else stats.attrs) | posterior.attrs
    if ATTRIBUTE in attrs:
        return as_recorded(graph.marginals, attrs[ATTRIBUTE])
    # Before there were records, nothing was refined, and `GLMM` took the first order by default.
    earlier = as_recorded(graph.marginals, None)
    by_hand = not (coding_of(graph.model) or translation_of(graph.model))
    plain = tuple(
        m.with_method(Laplace()) if by_hand and m.automatic and m.spec.method != Laplace() else m
        for m in earlier
    )
    if attrs.get("inference_library") == "pymc_laplace":
        return plain if set(str(attrs.get("method")).split("+")) == {"laplace"} else earlier
    # PyMC's samplers keep no record, so the log-probabilities of their draws must tell.
    present = tuple(marginal.settled() for marginal in graph.marginals)
    if present == earlier == plain or _other_data(idata, graph):
        return present
    wanted = _recorded_logliks(stats, posterior, graph) or []
    return next((m for m in (present, plain, earlier) if _give(m, wanted)), present)


def doubt_of_origin(
    idata: Any, posterior: xr.Dataset, graph: ModelGraph, natural: Mapping[Any, Array]
) -> str | None:
    """Refuse the posterior of another model. The same model with other data gives a doubt."""
    if doubt := _other_data(idata, graph):
        return doubt
    strangers = _strangers(posterior, graph)
    if any(name.rstrip("_").endswith("_raw") for name in _effect_variables(posterior, graph)):
        return None  # it is of the latent model, whose log-probability is another
    stats = get_group(idata, "sample_stats")
    matches = _matches_stamp(stats, posterior, graph, natural)
    if matches is None:
        wanted = _recorded_logliks(stats, posterior, graph)
        matches = None if wanted is None else _any_method_gives(graph, wanted)
    if matches is None and strangers and get_group(idata, "observed_data"):
        return (
            f"The posterior has draws of {strangers[0]!r}, which the model does not have. Check "
            "that it was sampled from this model, or drop that variable."
        )
    if matches is not None and not matches:
        extra = f", and it has no variable {strangers[0]!r}" if strangers else ""
        raise ValueError(
            "The posterior belongs to another model: this one does not give the log-probability "
            f"that was recorded with its draws{extra}. Pass the model that was sampled. To use "
            "other draws on purpose, drop the other groups and the attributes of `posterior`."
        )
    return None


def _other_data(idata: Any, graph: ModelGraph) -> str | None:
    observed, constant = get_group(idata, "observed_data"), get_group(idata, "constant_data")
    names = [glmm.name for glmm in graph.glmms]
    if observed and not any(name in observed for name in names):
        raise ValueError(
            f"The posterior belongs to another model: it was sampled with the responses "
            f"{list(observed)}, and this model has {names}. Pass the model that was sampled."
        )
    now = [
        ("responses", observed, glmm.name, glmm.responses(graph.marginals)) for glmm in graph.glmms
    ]
    behind = set(ancestors(graph.model.basic_RVs))
    now += [("values", constant, v.name, x) for v, x in graph.data.items() if v in behind]
    for kind, group, name, values in now:
        if group is None or name not in group:
            continue
        stored = np.ravel(group[name].to_numpy())
        if not np.array_equal(stored, np.ravel(values), equal_nan=True):
            return (
                f"The posterior was sampled with other {kind} of {name!r} than the model has now. "
                "Set the data back, or sample again."
            )
    return None


def _effect_variables(posterior: xr.Dataset, graph: ModelGraph) -> list[str]:
    """Those that `recover_effects` or `latent_model` add."""
    effects = [name for submodel in graph.submodels for name in submodel.spec.names]
    added = {f"{name}{end}".rstrip("_") for name in effects for end in ("", "_raw", "_noise")}
    return [str(name) for name in posterior if str(name).rstrip("_") in added]


def _strangers(posterior: xr.Dataset, graph: ModelGraph) -> list[str]:
    known = {*graph.model.named_vars, *_effect_variables(posterior, graph)}
    return [str(name) for name in posterior if name not in known and not str(name).endswith("__")]


def first_order(graph: ModelGraph, params: list[Parameters], adapt: bool = True) -> float:
    pairs = zip((m.with_method(Laplace()) for m in graph.marginals), params, strict=True)
    return sum((m.adapted(p) if adapt else m).evaluate(p).value for m, p in pairs)


def _matches_stamp(
    stats: xr.Dataset | None, posterior: xr.Dataset, graph: ModelGraph, natural: Mapping[Any, Array]
) -> bool | None:
    """At the first stamped draw. A fit adapts its approximate effects, and `sample` does not."""
    stamps, adapt, tolerance = np.full(1, np.nan), True, TOLERANCE
    if not any(posterior[dim].to_numpy()[0] for dim in ("chain", "draw")):
        stamps[0] = posterior.attrs.get(STAMP, np.nan)
    if stats is not None and STAMP in stats:
        with suppress(KeyError, TypeError, ValueError):
            stamped = stats[STAMP].sel(chain=posterior["chain"], draw=posterior["draw"])
            stamps = stamped.transpose("chain", "draw").to_numpy().ravel()
            adapt, tolerance = False, SAMPLED_TOLERANCE
    if np.isnan(stamp := stamps[k := np.isnan(stamps).argmin()]):
        return None
    z = graph.to_z({rv.name: values[k] for rv, values in natural.items()})
    try:
        return abs(first_order(graph, graph.parameters(z), adapt) - stamp) < tolerance
    except NumericalError:
        return False


def _recorded(stats: xr.Dataset | None, posterior: xr.Dataset) -> xr.DataArray | None:
    """NUTS's log-probability at each draw that the posterior has kept."""
    if stats is None or "energy" not in stats or not _OTHER_STEPS.isdisjoint(stats):
        return None
    logp = stats.get("lp", stats.get("logp"))
    if logp is None or set(logp.dims) != {"chain", "draw"}:
        return None
    try:
        return logp.sel(chain=posterior["chain"], draw=posterior["draw"])
    except KeyError:
        return None


def _recorded_logliks(
    stats: xr.Dataset | None, posterior: xr.Dataset, graph: ModelGraph
) -> Logliks | None:
    """Of the GLMMs at a few draws, if NUTS has recorded them."""
    model, recorded = graph.model, _recorded(stats, posterior)
    free = [rv for rv in model.free_RVs if rv.name in posterior]
    if recorded is None or len(free) < len(model.free_RVs):
        return None
    glmms = [glmm.rv for glmm in graph.glmms]
    rest = [v for v in [*model.basic_RVs, *model.potentials] if v not in glmms]
    transforms = [model.rvs_to_transforms[rv] for rv in free]
    forward = [
        rv if t is None else t.forward(rv, *rv.owner.inputs)
        for rv, t in zip(free, transforms, strict=True)
    ]
    unconstrain = Interpreter(free, forward, graph.data)
    outputs = [
        model.logp(rest),
        *model.replace_rvs_by_values(graph.declared),
    ]
    evaluate = Interpreter([model.rvs_to_values[rv] for rv in free], outputs, graph.data)
    wanted = []
    for k in np.unique(np.linspace(0, posterior.sizes["draw"] - 1, CHECKED).astype(int)):
        try:
            point = [_draw(posterior[rv.name].isel(chain=0, draw=k), rv, graph) for rv in free]
            others, *params = evaluate(*unconstrain(*point))
        except MISMATCHES:
            continue
        wanted.append((float(recorded.isel(chain=0, draw=k) - others), graph.by_submodel(params)))
    return wanted


def _draw(values: xr.DataArray, rv: Any, graph: ModelGraph) -> Array:
    axes = variable_axes(rv.name, values.shape, graph.dims[rv.name], graph.coords)
    return in_order(values, axes, f"{rv.name!r} in the posterior").to_numpy().astype(rv.dtype)


def _any_method_gives(graph: ModelGraph, wanted: Logliks) -> bool:
    """A posterior by one method may be used with another."""
    for method in [None, *catalog.NAMED.values(), *catalog.OTHERS.values()]:
        if method is not None and any(m.refusal(method) for m in graph.marginals):
            continue
        marginals = [m if method is None else m.with_method(method) for m in graph.marginals]
        if _give(marginals, wanted):
            return True
    return False


def _give(marginals: Sequence[Marginal], wanted: Logliks) -> bool:
    """Whether they give one of these log-likelihoods."""
    for value, params in wanted:
        with suppress(NumericalError):
            results = [m.evaluate(p) for m, p in zip(marginals, params, strict=True)]
            if abs(sum(result.value for result in results) - value) < TOLERANCE:
                return True
    return False
