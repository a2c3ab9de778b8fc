"""`marginalize`."""

import logging
from dataclasses import replace
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.catalog import resolve
from pymc_laplace.declaring.distribution import GLMM
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.observed import submodels_of
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.declaring.submodels import Submodel
from pymc_laplace.declaring.variable import GLMMRV
from pymc_laplace.marginalizing.affine import Piece
from pymc_laplace.marginalizing.choice import Roles
from pymc_laplace.marginalizing.cuts import Cut
from pymc_laplace.marginalizing.effects import Integrated, integrate
from pymc_laplace.marginalizing.from_bambi import is_bambi, pymc_model
from pymc_laplace.marginalizing.joint import JointCopy
from pymc_laplace.marginalizing.likelihoods import Observation, observation
from pymc_laplace.marginalizing.model import MarginalModel, Translation
from pymc_laplace.marginalizing.naming import Namer
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.sources import Source
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.marginalizing.verification import Verifier
from pymc_laplace.model.copying import Named, copy_dims, inventory
from pymc_laplace.parts.catalog import load_parts
from pymc_laplace.tensors.graphs import behind, containers, parameters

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
    load_parts()
    declared = inventory(model)
    effects = Roles(declared, trial := TrialPoint(declared, 0)).chosen(variables)
    copied = JointCopy(effects, trial)
    original = list(map(copied.named, declared))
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
    if glmms := [rv.name for rv in model.basic_RVs if isinstance(rv.owner.op, GLMMRV)]:
        raise ValueError(
            f"{glmms[0]!r} is a GLMM already. Declare any other effects in its `effects`."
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
    def __init__(
        self, original: list[Named], effects: list[TensorVariable], model: MarginalModel
    ) -> None:
        self.original, self.model = original, model
        self.trial = TrialPoint(original, 0)
        self.gone: dict[TensorVariable, list[TensorVariable]] = {}  # with the effects behind each
        for named in original:
            reached = set(behind([named.variable]))
            if roots := [rv for rv in effects if rv in reached]:
                self.gone[named.variable] = roots
        self.dropped = self._dropped(effects)
        self.tracer, self.observations = self._trace(effects)
        self.effects: dict[str, Integrated] = {}
        self.uses: dict[Cut, dict[str, DeclaredEffect]] = {}

    def _dropped(self, effects: list[TensorVariable]) -> list[Named]:
        """What is drawn given the effects, as a prediction or a missing response is."""
        terms = [v for v in self.original if v.kind in ("observed", "potential")]
        reached, drawn = set(behind(v.variable for v in terms)), []
        for named in (v for v in self.original if v.variable in self.gone):
            if named.kind == "potential":
                raise refusal(self.gone[named.variable], f"it enters the Potential {named.name!r}.")
            if named.kind == "free" and named.variable not in effects:
                if named.variable in reached:
                    problem = f"it enters the prior of {named.name!r}, which is not integrated out."
                    raise refusal(self.gone[named.variable], problem)
                drawn.append(named.variable)
        if unused := [rv for rv in effects if rv not in reached]:
            raise refusal(unused, "no observed variable depends on it.")
        return [
            v
            for v in self.original
            if v.variable in self.gone and not set(drawn).isdisjoint(behind([v.variable]))
        ]

    def _trace(self, effects: list[TensorVariable]) -> tuple[Tracer, list[Observation]]:
        """Again, if a variable has become two sources, which would then pass for independent."""
        kept: set[TensorVariable] = set()
        observed = [v for v in self.original if v.kind == "observed" and v.variable in self.gone]
        trials = self.trial, TrialPoint(self.original, 1)
        while True:
            tracer = Tracer(effects, self.trial, kept)
            observations = [observation(v, self.original, tracer, trials) for v in observed]
            cuts = [cut for seen in observations for cut in seen.cuts.values()]
            rvs = [source.rv for source in {p.source for cut in cuts for p in cut.traced.pieces}]
            twice = {rv for rv in rvs if rvs.count(rv) > 1}
            if not twice:
                return tracer, observations
            if twice <= kept:
                problem = "it enters the predictors in two forms, which cannot be tied together."
                raise refusal([rv for rv in effects if rv in twice], problem)
            kept |= twice

    def declare(self, method: Method) -> None:
        observations = {seen.given: seen for seen in self.observations}
        self._integrate()
        for named in self.original:
            if named in observations:
                self._glmm(observations[named], method)
            elif named.variable not in self.gone:
                named.register(self.model)

    def _glmm(self, seen: Observation, method: Method) -> None:
        name, family, cuts = seen.named.name, seen.family, seen.cuts
        dims = seen.named.dims if seen.named.variable.ndim == 1 else None
        dims = dims if dims and dims[0] else None

        def predictor(key: str, link: str) -> Predictor:
            return Predictor(cuts[key].fixed, self.uses[cuts[key]], link)

        try:
            for key in cuts.keys() - {"eta", "logit_psi"}:
                family = family._modelled(key, predictor(key, "log"))
            if seen.zeros:
                family = seen.zeros.modelled(family, predictor("logit_psi", "identity"))
            eta, y = cuts["eta"], seen.responses
            GLMM(name, family, eta.fixed, self.uses[eta], method, observed=y, dims=dims)
        except ValueError as error:
            raise ValueError(f"{name!r} cannot become a GLMM. {error}") from None

    def _integrate(self) -> None:
        """Each source becomes one of the `effects`, and each predictor gets its `uses` of them."""
        namer, order = Namer(self.original, self.model.coords, self.tracer), self.tracer.effects
        by_source: dict[Source, dict[Cut, list[Piece]]] = {}
        for cut in (cut for seen in self.observations for cut in seen.cuts.values()):
            self.uses[cut] = {}
            for piece in sorted(cut.affine.pieces, key=lambda p: order.index(p.source.rv)):
                by_source.setdefault(piece.source, {}).setdefault(cut, []).append(piece)
        for source, pieces in by_source.items():
            name, naming, reported = namer(source, next(iter(pieces)).node)
            effect = integrate(list(pieces.values()), self.trial, naming)
            self.effects[name] = replace(effect, reported=reported)
            for cut, use in zip(pieces, effect.uses, strict=True):
                self.uses[cut][name] = use

    def _sums(self, submodel: Submodel) -> TensorVariable:
        """Of the effects in each of its predictors, by its rows."""
        observations, blocks = {seen.named.name: seen for seen in self.observations}, []
        for k, member in enumerate(submodel.members):
            sums = [pt.zeros_like(member.y, "float64")] * submodel.family.predictors
            for key in member.predictors:
                if (cut := observations[member.name].cuts[key]).traced.pieces:
                    sums[submodel.position(k, key) or 0] = cut.effects
            blocks.append(pt.stack(sums))
        return pt.concatenate(blocks, axis=1)

    def translation(self, folded: dict[TensorVariable, TensorVariable]) -> Translation:
        model, observed = self.model, [seen.named for seen in self.observations]
        gone = (v for v in self.original if v.variable in self.gone and v.kind != "observed")
        restored = [v for v in gone if v not in self.dropped]
        # Data that a GLMM has lost, as a factor of ones in a link, could not act any more.
        read = behind(v for named in observed for v in parameters(named.variable))
        used = ancestors(model[v.name] for v in observed)
        lost = set(model.data_vars).intersection(read).difference(used)
        kept = [
            *model.named_vars.values(),
            *model.dim_lengths.values(),
            *(v.variable for v in restored),
        ]
        shaped = [folded[v] for v in ancestors(kept) if v in folded]
        roots = [v for effect in self.effects.values() for v in effect.source.inputs]
        return Translation(
            self.original,
            self.tracer.readings,
            self.effects,
            restored,
            observed,
            list(map(self._sums, submodels_of(model))),
            fixed=lost | self.trial.frozen,
            sized=containers([*self.tracer.effects, *roots, *shaped]),
        )
