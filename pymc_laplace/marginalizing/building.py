"""`marginalize`."""

import logging
from dataclasses import replace
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.catalog import resolve
from pymc_laplace.declaring.distribution import GLMM
from pymc_laplace.declaring.variable import GLMMRV
from pymc_laplace.marginalizing.affine import Piece
from pymc_laplace.marginalizing.choice import Roles
from pymc_laplace.marginalizing.cuts import Cut
from pymc_laplace.marginalizing.effects import Integrated, integrate
from pymc_laplace.marginalizing.from_bambi import is_bambi, pymc_model
from pymc_laplace.marginalizing.graphs import behind, containers, parameters
from pymc_laplace.marginalizing.joint import JointCopy
from pymc_laplace.marginalizing.likelihoods import Observation, observation
from pymc_laplace.marginalizing.model import MarginalModel, Translation
from pymc_laplace.marginalizing.naming import Namer
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.marginalizing.verification import Verifier
from pymc_laplace.model.copying import Named, copy_dims, inventory

_log = logging.getLogger("pymc").getChild("laplace")


def marginalize(model: Any, variables: Any = None, method: str | Method = "auto") -> pm.Model:
    """The same model with its Gaussian random effects integrated out, by a `GLMM`.

    It checks its translation against the original's joint density, and refuses by name what it
    cannot integrate. The model is not changed, and the new one has its own copy of every `pm.Data`.

    Parameters
    ----------
    model
        A PyMC model with explicit effects, centred or not, or a Bambi model with group terms.
    variables
        The names of those to integrate out, or of their Deterministics. The default is every array
        whose prior has a free parameter or that one multiplies, and every GP, map and series.
    method
        As in `GLMM`.

    Returns
    -------
    pymc.Model
        For `fit` and `sample`. `recover_effects` then adds the original's variables and
        Deterministics to a posterior, and `compare_with_nuts` samples the original beside it.

    Examples
    --------
    >>> with pm.Model(coords={"herd": ["a", "b", "c"]}) as model:
    ...     u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("sigma"), dims="herd")
    ...     y = pm.Poisson("y", pm.math.exp(u[[0, 0, 1, 1, 2, 2]]), observed=[0, 1, 7, 5, 2, 3])
    >>> marginal = pml.marginalize(model, method="laplace")
    >>> marginal.free_RVs
    [mu, sigma]
    >>> round(pml.loglik(marginal, {"mu": 1.0, "sigma": 0.5}), 2)
    -12.26
    """
    method = resolve(method)
    model = _plain(pymc_model(model) if is_bambi(model) else model)
    own = inventory(model)
    effects = Roles(own, trial := TrialPoint(own, 0)).chosen(variables)
    copied = JointCopy(effects, trial)
    original = list(map(copied.named, own))
    new = MarginalModel(model=None, check_bounds=model.check_bounds)
    copy_dims(model, new, copied)
    translator = _Translator(original, list(map(copied, effects)), new)
    with new:
        translator.declare(method)
    new.translation = translator.translation(copied.folded)
    Verifier(new).verify()
    new.name = model.name  # only now, since the variables' names have it already
    _log.info(f"Integrated out: {', '.join(rv.name for rv in effects)}")
    if dropped := [v.name for v in translator.dropped if v.kind == "free"]:
        _log.info(
            f"Left out, since they follow from those and inform nothing: {', '.join(dropped)}"
        )
    return new


def _plain(model: Any) -> pm.Model:
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a PyMC or a Bambi model, not {type(model).__name__}.")
    if found := [rv.name for rv in model.basic_RVs if isinstance(rv.owner.op, GLMMRV)]:
        raise ValueError(
            f"{found[0]!r} is a GLMM already. Declare any other effects in its `effects`."
        )
    if not all(isinstance(rv.type, pt.TensorType) for rv in model.basic_RVs):
        raise TypeError(
            "marginalize does not take variables of `pymc.dims`. Use the ordinary "
            "distributions, with `dims=`."
        )
    if not model.observed_RVs:
        raise ValueError(
            "The model has no observed variable, so there is no likelihood to integrate."
        )
    return model


class _Translator:
    def __init__(self, original: list[Named], effects: list[Any], model: MarginalModel) -> None:
        self.original, self.model = original, model
        self.trial, self.other = TrialPoint(original, 0), TrialPoint(original, 1)
        reached = {own.variable: set(behind([own.variable])) for own in original}
        found = {v: [rv for rv in effects if rv in own] for v, own in reached.items()}
        self.gone = {v: own for v, own in found.items() if own}  # each with the effects behind it
        self.dropped = self._dropped(effects)
        self.tracer, self.observations = self._trace(effects)
        self.effects: dict[str, Integrated] = {}
        self.predictors: list[Any] = []

    def _dropped(self, effects: list[Any]) -> list[Named]:
        """What is drawn given the effects, as a prediction or a missing response is."""
        terms = [v for v in self.original if v.kind in ("observed", "potential")]
        reached, drawn = set(behind(v.variable for v in terms)), []
        for own in (v for v in self.original if v.variable in self.gone):
            if own.kind == "potential":
                raise refusal(self.gone[own.variable], f"it enters the Potential {own.name!r}.")
            if own.kind == "free" and own.variable not in effects:
                if own.variable in reached:
                    problem = f"it enters the prior of {own.name!r}, which is not integrated out."
                    raise refusal(self.gone[own.variable], problem)
                drawn.append(own.variable)
        if unused := [rv for rv in effects if rv not in reached]:
            raise refusal(unused, "no observed variable depends on it.")
        return [
            v
            for v in self.original
            if v.variable in self.gone and not set(drawn).isdisjoint(behind([v.variable]))
        ]

    def _trace(self, effects: list[Any]) -> tuple[Tracer, list[Observation]]:
        """Again, if a variable has become two sources, which would then pass for independent."""
        kept: set[Any] = set()
        observed = [v for v in self.original if v.kind == "observed" and v.variable in self.gone]
        for rv in effects:
            if len(names := [v.name for v in observed if rv in self.gone[v.variable]]) > 1:
                raise refusal(
                    [rv],
                    f"it enters the likelihoods of both {names[0]!r} and {names[1]!r}. "
                    "To share an effect, stack the responses in one GLMM with pml.ByRow.",
                )
        while True:
            tracer = Tracer(effects, self.trial, kept)
            found = [observation(v, self.original, tracer, self.other) for v in observed]
            sources = [{p.source for p in cut.traced.pieces} for own in found for cut in own.cuts]
            rvs = [source.rv for own in sources for source in own]
            twice = {rv for rv in rvs if rvs.count(rv) > 1}
            if not twice:
                return tracer, found
            if twice <= kept:
                raise refusal(
                    [rv for rv in effects if rv in twice], "it enters both parts of a hurdle."
                )
            kept |= twice

    def declare(self, method: Method) -> None:
        observations = {own.given: own for own in self.observations}
        for own in self.original:
            if own in observations:
                self._glmm(observations[own], method)
            elif own.variable not in self.gone:
                own.register(self.model)

    def _glmm(self, own: Observation, method: Method) -> None:
        (eta, effects), *presence = map(self._part, own.cuts)
        dims = own.named.dims if own.named.variable.ndim == 1 else None
        dims = dims if dims and dims[0] else None
        try:
            family = own.family(*(v for part in presence for v in part))
            GLMM(own.named.name, family, eta, effects, method, observed=own.responses, dims=dims)
        except ValueError as error:
            raise ValueError(f"{own.named.name!r} cannot become a GLMM. {error}") from None

    def _part(self, cut: Cut) -> tuple[Any, dict[str, Any]]:
        affine, namer = cut.affine, Namer(self.original, self.model.coords, self.tracer)
        by_source: dict[Any, list[Piece]] = {}
        for piece in sorted(affine.pieces, key=lambda p: self.tracer.effects.index(p.source.rv)):
            by_source.setdefault(piece.source, []).append(piece)
        effects = {}
        for pieces in by_source.values():
            name, naming, reported = namer(pieces[0].source, cut.node)
            self.effects[name] = replace(integrate(pieces, self.trial, naming), reported=reported)
            effects[name] = self.effects[name].effect
        self.predictors.append(cut.predictor)
        return 0.0 if affine.offset is None else affine.offset, effects

    def translation(self, folded: dict[Any, Any]) -> Translation:
        model, observed = self.model, [own.named for own in self.observations]
        gone = (v for v in self.original if v.variable in self.gone and v.kind != "observed")
        restored = [v for v in gone if v not in self.dropped]
        # Data that a GLMM has lost, as a factor of ones in a link, could not act any more.
        read = behind(v for own in observed for v in parameters(own.variable))
        lost = set(model.data_vars).intersection(read) - set(
            ancestors(model[v.name] for v in observed)
        )
        kept = [
            *model.named_vars.values(),
            *model.dim_lengths.values(),
            *(v.variable for v in restored),
        ]
        shaped = [folded[v] for v in ancestors(kept) if v in folded]
        roots = [v for own in self.effects.values() for v in own.source.inputs]
        return Translation(
            self.original,
            self.tracer.readings,
            self.effects,
            restored,
            observed,
            self.predictors,
            fixed=lost | self.trial.frozen,
            sized=containers([*self.tracer.effects, *roots, *shaped]),
        )
