"""The check of a translation against the joint density of the user's model.

At fixed parameters, that density is the effects' prior times the responses' density given them.
Our own core gives both at some values of the effects, and PyMC at the variables that those imply.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.priors.base import SparsePrior
from pymc_laplace.core.types import Array, Arrays, Parameters
from pymc_laplace.marginalizing.graphs import substituted
from pymc_laplace.marginalizing.model import MarginalModel
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.restoring import Restorer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.interpreter import Interpreter

POINTS, ATTEMPTS = 2, 8
TOLERANCE, FIELD_TOLERANCE = 1e-6, 1e-3  # PyMC's kernels have a jitter, and lose digits
SWING = 3.0  # how far a point may move eta from its start, which a covariate such as a year would


class Verifier:
    def __init__(self, model: MarginalModel) -> None:
        self.own, self.graph = model.translation, ModelGraph(model)
        self.restorer = Restorer(self.own, self.graph)
        self.named = [own for own in self.own.original if own.kind in ("free", "observed")]
        exact = all(own.exact for own in self.own.effects.values())
        self.tolerance = TOLERANCE if exact else FIELD_TOLERANCE
        stand_ins = {own.variable: own.variable.type() for own in self.named}
        logps = []
        for rv, value in (
            *((rv, stand_ins[rv]) for rv in self.own.readings),
            *map(_responses, self.own.observed),
        ):
            others = {v: new for v, new in stand_ins.items() if v is not rv}
            logps.append(pm.logp(substituted([rv], others)[0], value))
        predictors = substituted(self.own.predictors, stand_ins)
        count, inputs = len(self.own.readings), list(stand_ins.values())
        self._priors = Interpreter(inputs, logps[:count])
        self._responses = Interpreter(inputs, [*logps[count:], *predictors])

    def verify(self) -> None:
        checked, problem = 0, "its density is not finite near the variables' initial values"
        for trial, params in self._points():
            try:
                with np.errstate(all="ignore"):
                    checked += self._check(trial, params)
            except (NumericalError, ParameterValueError, np.linalg.LinAlgError) as error:
                problem = f"its density cannot be evaluated near the initial values: {error}"
            if checked == POINTS:
                return
        raise refusal(self.own.readings, f"the translation could not be checked, since {problem}.")

    def _points(self) -> Iterator[tuple[TrialPoint, list[Parameters]]]:
        def point(seed: int, spread: float) -> tuple[TrialPoint, list[Parameters]]:
            trial = TrialPoint(self.own.original, seed, spread)
            known = {
                self.graph.model[v.name]: x
                for v, x in trial.values.items()
                if v.name in self.graph.dims
            }
            return trial, self.graph.by_submodel(Interpreter([], self.graph.declared, known)())

        start, spread = point(0, 0.0)[1], 0.3
        for seed in range(2, 2 + ATTEMPTS):
            while True:
                trial, params = point(seed, spread)
                moves = [np.abs(a.eta - b.eta) for a, b in zip(params, start, strict=True)]
                swing = max(own[np.isfinite(own)].max(initial=0) for own in moves)
                if swing < SWING or spread < 1e-9:
                    break
                spread /= swing
            yield trial, params

    def _values(self, trial: TrialPoint, effects: dict[str, Array]) -> list[Array]:
        """Of all the random variables, at these values of the effects."""
        found = self.restorer(
            [trial.values[own.variable] for own in self.restorer.parameters], effects, None
        )
        known = trial.values | {
            own.variable: x for own, x in zip(self.restorer.outputs, found, strict=True)
        }
        return [known[own.variable] for own in self.named]

    def _check(self, trial: TrialPoint, params: list[Parameters]) -> bool:
        """False if PyMC's density is not finite here."""
        rng, unit, small, predictors = np.random.default_rng(0), {}, {}, []
        for marginal, own in zip(self.graph.marginals, params, strict=True):
            f = np.broadcast_to(own.eta, marginal.layout.rows)
            effects = marginal.spec.names, marginal.layout.structures, own.effects
            for name, structure, p in zip(*effects, strict=True):
                unit[name] = _unit_values(structure, p, rng)
                g = structure.design.given(p).apply(unit[name])
                size = np.abs(g).max() or 1.0
                small[name], f = unit[name] / size, f + g / size
            predictors.append(f)
        finite = all(np.isfinite(f).any() for f in predictors) and self._check_priors(trial, unit)
        if finite:
            self._check_responses(self._values(trial, small), params, predictors)
        return finite

    def _check_priors(self, trial: TrialPoint, unit: dict[str, Array]) -> bool:
        at_zero = self._priors(*self._values(trial, {name: 0 * u for name, u in unit.items()}))
        at_unit = self._priors(*self._values(trial, unit))
        if not all(np.isfinite(own).all() for own in (*at_zero, *at_unit)):
            return False
        moved = {self.own.effects[name].source.rv: u.any() for name, u in unit.items()}
        for rv, a, b in zip(self.own.readings, at_zero, at_unit, strict=True):
            if not abs(2 * np.sum(a - b) - moved[rv]) < 10 * self.tolerance:
                raise _mismatch([rv], "its prior")
        return True

    def _check_responses(
        self, values: list[Array], params: list[Parameters], predictors: list[Array]
    ) -> None:
        graph, found = self.graph, self._responses(*values)
        for term, f, theirs in zip(
            graph.submodels, predictors, found[len(self.own.observed) :], strict=True
        ):
            if not np.allclose(f, theirs, 1e-9, self.tolerance):
                raise _mismatch(self.own.readings, f"the predictor of {term.name!r}")
        for own, theirs in zip(self.own.observed, found, strict=False):
            parts = graph.parts(graph.term(own.name))
            ours = sum(_log_density(graph.marginals[t], params[t], predictors[t]) for t in parts)
            same = np.isclose(ours, theirs.ravel(), self.tolerance, self.tolerance)
            same |= np.isnan(graph.marginals[parts[-1]].data.y)
            family = graph.submodels[parts[-1]].family
            if family.categories or "n" in family.data_names:
                # PyMC's probabilities round to 0 or 1, where ours keep their tails.
                same |= (ours < -12) & (np.abs(predictors[parts[-1]]) > 3)
            if not same.all():
                raise _mismatch(self.own.readings, f"the density of {own.name!r}")


def _responses(own: Named) -> tuple[Any, Any]:
    """The variable and its value, in which one of the others stands for a missing response."""
    (y,) = Interpreter([], [own.value])()
    filled = np.where(np.isnan(y), np.nanmax(y), y).astype(own.variable.dtype)
    return own.variable, pt.constant(filled, dtype=filled.dtype)


def _mismatch(variables: Any, what: str) -> ValueError:
    return refusal(
        variables, f"the translation does not reproduce {what}. Declare the GLMM by hand."
    )


def _unit_values(structure: Structure, params: Arrays, rng: np.random.Generator) -> Array:
    """Values K a with a' K a = 1, whose log prior is a half below that of zero."""
    prior, design, own = (
        structure.prior,
        structure.design.given(params),
        structure.design.of_prior(params),
    )
    a = design.matrix.T @ rng.standard_normal(len(design.index))
    if isinstance(prior, SparsePrior):
        L = prior.loading_matrix(own)
        u = L @ prior.solver(own)((L.T @ a)[:, None])[:, 0]
    else:
        u = prior.matrix(own) @ a
    return u / (np.sqrt(a @ u) or 1.0)


def _log_density(marginal: Marginal, params: Parameters, f: Array) -> Array:
    response = marginal.response
    density = response.density(response.given(params.family))
    counts = response.active & ~np.isneginf(f)
    value = density.derivatives(np.where(counts, f, 0.0), 0)[0] + density.constant
    return np.where(counts, value, 0.0)
