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
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.priors.base import SparsePrior
from pymc_laplace.core.types import Array, Arrays, Parameters
from pymc_laplace.marginalizing.model import MarginalModel
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.restoring import Restorer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.graphs import substituted
from pymc_laplace.tensors.interpreter import Interpreter

POINTS, ATTEMPTS = 2, 8
TOLERANCE, FIELD_TOLERANCE = 1e-6, 1e-3  # PyMC's kernels have a jitter, and lose digits
SWING = 3.0  # how far a point may move eta from its start, which a covariate such as a year would


class Verifier:
    def __init__(self, model: MarginalModel) -> None:
        self.translation, self.graph = model.translation, ModelGraph(model)
        translation = self.translation
        self.restorer = Restorer(translation, self.graph)
        self.variables = [
            v.variable for v in translation.original if v.kind in ("free", "observed")
        ]
        exact = all(effect.exact for effect in translation.effects.values())
        self.tolerance = TOLERANCE if exact else FIELD_TOLERANCE
        stand_ins = {rv: rv.type() for rv in self.variables}
        inputs = list(stand_ins.values())

        def logp(rv: TensorVariable, value: TensorVariable) -> TensorVariable:
            others = {v: stand_in for v, stand_in in stand_ins.items() if v is not rv}
            return pm.logp(substituted([rv], others)[0], value)

        self._priors = Interpreter(inputs, [logp(rv, stand_ins[rv]) for rv in translation.readings])
        densities = [logp(named.variable, _filled(named)) for named in translation.observed]
        self._responses = Interpreter(inputs, densities)
        self._sums = Interpreter(inputs, substituted(translation.sums, stand_ins))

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
        raise refusal(
            self.translation.readings, f"the translation could not be checked, since {problem}."
        )

    def _points(self) -> Iterator[tuple[TrialPoint, list[Parameters]]]:
        def point(seed: int, spread: float) -> tuple[TrialPoint, list[Parameters]]:
            trial = TrialPoint(self.translation.original, seed, spread)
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
                swing = max(move[np.isfinite(move)].max(initial=0) for move in moves)
                if swing < SWING or spread < 1e-9:
                    break
                spread /= swing
            yield trial, params

    def _values(self, trial: TrialPoint, effects: dict[str, Array]) -> list[Array]:
        """Of all the random variables, at these values of the effects."""
        parameters = [trial.values[named.variable] for named in self.restorer.parameters]
        restored = zip(self.restorer.outputs, self.restorer(parameters, effects, None), strict=True)
        known = trial.values | {named.variable: value for named, value in restored}
        return [known[rv] for rv in self.variables]

    def _check(self, trial: TrialPoint, params: list[Parameters]) -> bool:
        """False if PyMC's density is not finite here."""
        rng, unit, small, sums = np.random.default_rng(0), {}, {}, []
        for marginal, point in zip(self.graph.marginals, params, strict=True):
            total = np.zeros((marginal.layout.predictors, marginal.layout.rows))
            effects = marginal.spec.names, marginal.layout.structures, point.effects
            room = 1.0  # by which each effect moves the predictor
            if marginal.spec.family.innermost.needs_positive:
                room = min(room, point.eta.min() / (len(point.effects) + 1))
            if room <= 0:
                return False
            for name, structure, p in zip(*effects, strict=True):
                unit[name] = _unit_values(structure, p, rng)
                g = structure.design.given(p).apply(unit[name])
                size = (np.abs(g).max() or 1.0) / room
                small[name] = unit[name] / size
                total += g.reshape(total.shape) / size
            sums.append(total)
        finite = all(np.isfinite(p.eta + g).any() for p, g in zip(params, sums, strict=True))
        if finite := finite and self._check_priors(trial, unit):
            self._check_responses(self._values(trial, small), params, sums)
        return finite

    def _check_priors(self, trial: TrialPoint, unit: dict[str, Array]) -> bool:
        at_zero = self._priors(*self._values(trial, {name: 0 * u for name, u in unit.items()}))
        at_unit = self._priors(*self._values(trial, unit))
        if not all(np.isfinite(logp).all() for logp in (*at_zero, *at_unit)):
            return False
        moved = {self.translation.effects[name].source.rv: u.any() for name, u in unit.items()}
        for rv, a, b in zip(self.translation.readings, at_zero, at_unit, strict=True):
            if not abs(2 * np.sum(a - b) - moved[rv]) < 10 * self.tolerance:
                raise _mismatch([rv], "its prior")
        return True

    def _check_responses(
        self, values: list[Array], params: list[Parameters], sums: list[Array]
    ) -> None:
        graph, their_sums = self.graph, self._sums(*values)
        densities = list(map(_log_density, graph.marginals, params, sums))
        predictors = [point.eta + total[0] for point, total in zip(params, sums, strict=True)]
        for glmm, theirs in zip(graph.glmms, self._responses(*values), strict=True):
            for t in glmm.positions:
                room = self.tolerance + 1e-9 * np.abs(predictors[t])
                if not np.all(np.abs(sums[t] - their_sums[t]) <= room, where=np.isfinite(room)):
                    raise _mismatch(self.translation.readings, f"the predictor of {glmm.name!r}")
            ours = sum(glmm.by_member(graph.marginals, densities), np.zeros(()))
            same = np.isclose(ours, theirs.ravel(), self.tolerance, self.tolerance)
            same |= np.isnan(glmm.responses(graph.marginals))
            members = glmm.places.values(), glmm.by_member(graph.marginals, predictors)
            for place, f in zip(*members, strict=True):
                if (family := place.member.family).categories or "n" in family.data_names:
                    # PyMC's probabilities round to 0 or 1, where ours keep their tails.
                    same |= (ours < -12) & (np.abs(f) > 3)
            if not same.all():
                raise _mismatch(self.translation.readings, f"the density of {glmm.name!r}")


def _filled(named: Named) -> TensorVariable:
    """Its responses, in which one of the others stands for a missing one."""
    (y,) = Interpreter([], [named.value])()
    filled = np.where(np.isnan(y), np.nanmax(y), y).astype(named.variable.dtype)
    return pt.constant(filled, dtype=filled.dtype)


def _mismatch(variables: Any, what: str) -> ValueError:
    return refusal(
        variables, f"the translation does not reproduce {what}. Declare the GLMM by hand."
    )


def _unit_values(structure: Structure, params: Arrays, rng: np.random.Generator) -> Array:
    """Values K a with a' K a = 1, whose log prior is a half below that of zero."""
    prior, design = structure.prior, structure.design.given(params)
    params = structure.design.of_prior(params)
    a = design.matrix.T @ rng.standard_normal(len(design.index))
    if isinstance(prior, SparsePrior):
        L = prior.loading_matrix(params)
        u = L @ prior.solver(params)((L.T @ a)[:, None])[:, 0]
    else:
        u = prior.matrix(params) @ a
    return u / (np.sqrt(a @ u) or 1.0)


def _log_density(marginal: Marginal, params: Parameters, sums: Array) -> Array:
    response, (family, f) = marginal.response, marginal.given(params, sums)
    density = family.density(response.y)
    counts = response.active & ~np.isneginf(f)
    value = density.derivatives(np.where(counts, f, 0.0), 0)[0] + density.constant
    return np.where(counts, value, 0.0)
