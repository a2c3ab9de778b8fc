"""The predictors at the points, given the data, at one value of the parameters.

This is the one engine of all predictions. A posterior has many of these, and a fit has one, with
the error of its estimates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pymc_laplace.core.designs import Design, on_common_values, summed
from pymc_laplace.core.indexing import sorted_unique
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.loadings import Loadings, StateCovariance, kriging_weights
from pymc_laplace.core.solvers.pattern import Pattern
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.estimation_error import EstimationError, finite_or_zero
from pymc_laplace.prediction.points import Key, PlacedPredictor, Points, Values, covariance
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.state import State, States
from pymc_laplace.progress import track

METHODS = ("corrected", "mode", "evangelou")
ENTRIES = 300_000  # of the arrays of one chunk, which then stay in the processor's cache
DRAWN = ("logit", "cutpoint")  # the kinds of parameters that draws vary by themselves
INFLATED = 10  # a factor of Evangelou's correction beyond which the user is told
BANDWIDTH = 0.05  # in standard deviations: it smooths the quantiles of drawn effects


class Plan:
    """What depends on the points alone, for any number of parameter values. It takes one state."""

    def __init__(self, points: Points, states: States, progressbar: bool) -> None:
        self.points, self.states, self.progressbar = points, states, progressbar
        self.size = min(map(self._chunk_size, points.predictors + points.pairs))

    def chunks(self, within: slice | None = None) -> list[slice]:
        return self.points.chunks(self.size, within)

    def _chunk_size(self, predictor: PlacedPredictor) -> int:
        first = loadings(predictor, self.states[predictor.position], slice(0, 1))
        sparse, dense = first.index.shape[1], sum(cross.shape[1] for cross in first.cross.values())
        # A dense effect's products need a few hundred points at once to run at full speed.
        return max(ENTRIES // (min(sparse**2 // 2, 4 * sparse + 200) + min(dense, 1000) + 30), 1)

    @cached_property
    def patterns(self) -> dict[str, Pattern]:
        """The solver's pattern, with every pair of variables that one of the points loads on."""
        every = self.points.predictors + self.points.pairs
        return {p.name: self._pattern(p) for p in every if p.effects}

    def _pattern(self, predictor: PlacedPredictor) -> Pattern:
        state = self.states[predictor.position]
        narrow = state.prior.solver.pattern
        if not (sparse := [e for e in predictor.effects if e in state.prior.solver.sparse]):
            return narrow
        keys, chunks = [narrow.keys], self.chunks()
        for chunk in track(chunks, len(chunks), "Linking the points", self.progressbar):
            designs = {e: predictor.design(e, state.z, chunk) for e in sparse}
            linked = Loadings.at(
                state.prior, chunk.stop - chunk.start, designs, state.params.effects
            )
            keys.append(sorted_unique(linked.couplings.keys(narrow.sparse)))
            if sum(map(len, keys)) > 2 * len(keys[0]):
                keys = [sorted_unique(keys)]
        return narrow.widened(keys)

    def covariance(self, predictor: PlacedPredictor, hessian: SparseHessian) -> StateCovariance:
        dense = [e for e in predictor.effects if e in hessian.prior.solver.dense]
        return StateCovariance(hessian, self.patterns[predictor.name], dense)

    @cached_property
    def innovations(self) -> dict[str, list[Innovations]]:
        """Each under the first predictor that has its effect."""
        points, users = self.points, dict[tuple[int, int], list[PlacedPredictor]]()
        for p in points.predictors:
            for e in p.effects:
                users.setdefault((p.position, e), []).append(p)
        innovations: dict[str, list[Innovations]] = {p.name: [] for p in points.predictors}
        for (_, e), sharing in users.items():
            innovations[sharing[0].name] += [Innovations(sharing, e, points.z, points.everything)]
        return innovations


class Innovations:
    """What an effect's values at the data leave open at the points, in the predictors it enters."""

    def __init__(self, predictors: list[PlacedPredictor], e: int, z: Array, rows: slice) -> None:
        self.predictors, self.e, self.rows = predictors, e, rows
        self.layout, self.designs = predictors[0].marginal.layout, self._designs(z)
        self.noise = self.layout.priors[e].innovations(summed(self.designs))

    def _designs(self, z: Array) -> list[Design]:
        return on_common_values([p.design(self.e, z, self.rows) for p in self.predictors])

    def draw(self, state: State, rng: np.random.Generator, draws: int) -> dict[str, Array]:
        if self.noise is None:
            return {}
        e, fitted = self.e, self.layout.designs[self.e]
        params = fitted.of_prior(state.params.effects[e])
        noise = self.noise(params, state.prior.roots.get(e), rng, draws)
        designs = self._designs(state.z) if fitted.factors else self.designs
        pairs = zip(self.predictors, designs, strict=True)
        return {p.name: A.matrix[:, A.size - len(noise) :] @ noise for p, A in pairs}


def loadings(predictor: PlacedPredictor, state: State, chunk: slice) -> Loadings:
    designs = predictor.designs(state.z, chunk)
    return Loadings.at(state.prior, chunk.stop - chunk.start, designs, state.params.effects)


class Conditional:
    """`errors` has that of a fit's estimates for each state, or is empty."""

    def __init__(self, plan: Plan, states: States, errors: Mapping[int, EstimationError]) -> None:
        self.plan, self.points, self.states, self.errors = plan, plan.points, states, errors
        first = self.points.predictors[0].position
        self.z, self.error = states[first].z, errors.get(first)
        self.inflated = 0  # points so far, at which Evangelou's correction has failed

    @cached_property
    def _covariances(self) -> dict[str, StateCovariance]:
        mixed = (p for p in self.points.predictors + self.points.pairs if p.effects)
        return {p.name: self.plan.covariance(p, self.states[p.position].hessian) for p in mixed}

    def _loadings(self, chunk: slice) -> dict[str, Loadings]:
        return {p.name: loadings(p, self.states[p.position], chunk) for p in self.points.predictors}

    def _centres(self, chunk: slice, loaded: Mapping[str, Loadings]) -> dict[Key, Array]:
        """The predictors at the centres of the Gaussians, and the family's parameters."""
        values = self.points.fixed(self.z, chunk)
        for p in self.points.predictors:
            key = Key("predictor", p.name)
            values[key] = values[key] + loaded[p.name].weighted(self.states[p.position].weights)
        return values

    @cached_property
    def at_mode(self) -> Values:
        """The same at the mode, for all the points."""
        mode = Conditional(self.plan, {t: s.at_mode for t, s in self.states.items()}, {})
        return joined([mode._centres(chunk, mode._loadings(chunk)) for chunk in self.plan.chunks()])

    def means(self, chunk: slice) -> Values:
        """The same, corrected for skewness."""
        values = self._centres(chunk, loaded := self._loadings(chunk))
        for key, p in zip(self.points.keys, self.points.predictors, strict=True):
            if p.effects:
                values[key] = values[key] + loaded[p.name].weighted(
                    self.states[p.position].correction
                )
        return values

    def effect_roots(self, sums: csr_array) -> dict[Key, Array]:
        """Of the joint covariance that the effects give to these sums of each predictor."""
        points, count = self.points, sums.shape[0]
        if not (mixed := [p for p in points.predictors if p.effects]):
            return {}
        loaded = [loadings(p, self.states[p.position], points.everything) for p in mixed]
        joint = np.zeros((len(mixed), count, len(mixed), count))
        for i, (p, own) in enumerate(zip(mixed, loaded, strict=True)):
            hessian = self.states[p.position].hessian
            joint[i, :, i] = own.covariance(hessian, sums)
            for j in (j for j in range(i) if mixed[j].position == p.position):
                cross = own.summed(sums)[0].T @ hessian.factor.solve(loaded[j].summed(sums)[0])
                joint[i, :, j], joint[j, :, i] = cross, cross.T
        sds = np.sqrt(np.einsum("iaia->i", joint)).repeat(count) + 1e-300  # of any unit
        values, vectors = np.linalg.eigh(joint.reshape(len(sds), -1) / sds / sds[:, None])
        roots = np.hsplit((vectors * np.sqrt(np.maximum(values, 0))).T * sds, len(mixed))
        return {Key("predictor", p.name): root for p, root in zip(mixed, roots, strict=True)}

    def moments(self, chunk: slice, method: str) -> tuple[Values, Values]:
        """Each predictor's mean and variances, the family's parameters, and their errors.

        The rows of an error, times independent standard normals, add to its value.
        """
        loaded = self._loadings(chunk)
        values = self._centres(chunk, loaded)
        for p in self.points.predictors:
            mean, variance = Key("predictor", p.name), Key("variance", p.name)
            values[variance] = np.zeros(chunk.stop - chunk.start)
            if p.effects:
                shift, values[variance] = self._spread(p, loaded[p.name], method)
                values[mean] = values[mean] + shift
        own = {p.name: p for p in self.points.predictors if p.effects}
        for both in (both for both in self.points.pairs if own.keys() >= set(both.names)):
            loaded[both.name] = loadings(both, self.states[both.position], chunk)
            spreads = (
                self._spread(p, loaded[p.name], "mode")
                for p in (both, *map(own.__getitem__, both.names))
            )
            values[Key("variance", both.name)] = covariance(*(variance for _, variance in spreads))
        return values, self._errors(chunk, loaded)

    def _spread(self, p: PlacedPredictor, loaded: Loadings, method: str) -> tuple[Array, Array]:
        """The correction of its mean for skewness, and its variance."""
        t, q = self._covariances[p.name].parts(loaded)
        if method == "mode":
            return np.zeros(len(t)), t + q
        shift = loaded.weighted(self.states[p.position].correction)
        if method == "corrected":
            return shift, t + q
        # Evangelou, Zhu and Smith, equations 36 and 37, with t + q where q >= t. At a site of
        # the data t is zero, so that their density does not exist and the default stands.
        apart = t > 1e-8 * (loaded.own + q)
        variance = np.where(apart & (q < t), t / (1 - q / t), t + q)
        inflation = np.where(apart, variance / t, 1.0)
        self.inflated += int(np.count_nonzero(inflation > INFLATED))
        return inflation * shift, variance

    def _errors(self, chunk: slice, loaded: Mapping[str, Loadings]) -> dict[Key, Array]:
        if self.error is None:
            return {}
        roots = self.error.shifts_of(lambda z: self.points.parameters(z, chunk))
        for p in self.points.predictors:
            error = self.errors[p.position]
            roots[Key("predictor", p.name)] = error.shifts(p, chunk, loaded[p.name])
        return roots

    def draw(self, rng: np.random.Generator, draws: int, progress: bool = True) -> Values:
        """Joint draws, by points: each state from its Gaussian, then what that leaves open."""
        points, weights = self.points, dict[int, Array]()
        members = self._members(draws)
        drawn = {key: np.zeros((points.rows, draws)) for key in points.keys}
        for p in points.predictors:
            state = self.states[p.position]
            if p.is_integrated and p.position not in weights:
                x, centre = state.steps(rng, members), state.weights + state.correction
                weights[p.position] = kriging_weights(state.prior, x) + centre[:, None]
            if p is points.predictors[0]:  # that of the estimates, which all predictors share
                noise = self._noise(rng, members)
            for innovations in self.plan.innovations[p.name]:
                for name, f in innovations.draw(state, rng, draws).items():
                    drawn[Key("predictor", name)] += f

        chunks = self.plan.chunks()
        for chunk in track(chunks, len(chunks), "Drawing", progress and self.plan.progressbar):
            loaded = self._loadings(chunk)
            roots = self._folded_errors(chunk, loaded)
            for p in points.predictors:
                f = drawn[key := Key("predictor", p.name)][chunk]
                f += p.fixed(self.z, chunk)[:, None]
                if p.effects:
                    f += loaded[p.name].weighted(weights[p.position])
                if roots:
                    f += matmul(roots[key].T, noise)
        return {key: f.T for key, f in drawn.items()} | self._drawn_parameters(noise)

    def _members(self, draws: int) -> Array:
        """Which value of the parameters each of the next draws has."""
        return np.zeros(draws, int)

    def _noise(self, rng: np.random.Generator, members: Array) -> Array:
        """The weights of the errors' rows in each draw."""
        return rng.standard_normal((self.error.size if self.error else 0, len(members)))

    def _folded_errors(self, chunk: slice, loaded: Mapping[str, Loadings]) -> dict[Key, Array]:
        """The main predictor stands in for the parameters that draws do not vary."""
        roots = self._errors(chunk, loaded)
        if roots and self.points.target.scale != "link":
            values = {key: x[None] for key, x in self._centres(chunk, loaded).items()}
            predicted = Predicted(self.points, chunk, values, roots)
            roots[self.points.main] = predicted.folded_root(DRAWN)
        return roots

    def _drawn_parameters(self, noise: Array) -> dict[Key, Array]:
        points = self.points
        values = points.parameters(self.z, points.everything)
        if self.error and (varied := [key for key in values if points.role(key).kind in DRAWN]):
            roots = self.error.shifts_of(lambda z: points.parameters(z, points.everything))
            values |= {key: values[key] + noise.T @ roots[key] for key in varied}
        return values


class Clustered(Conditional):
    """For several draws of the parameters, the rows of `members`, that share these states.

    Its errors have a row for each of them, which leads to that draw's own values. Where a state has
    a flow, each also gets one draw of the effects, from this `seed`, in place of their variance.
    """

    def __init__(self, plan: Plan, states: States, members: Array, seed: int) -> None:
        super().__init__(plan, states, {})
        self.members, self.seed, self._drawn = members, seed, 0

    @cached_property
    def _effects(self) -> dict[int, Array]:
        rng, every = np.random.default_rng(self.seed), np.arange(len(self.members))
        flowing = ((t, state) for t, state in self.states.items() if state.flow)
        return {t: kriging_weights(s.prior, s.steps(rng, every)) for t, s in flowing}

    def _spread(self, p: PlacedPredictor, loaded: Loadings, method: str) -> tuple[Array, Array]:
        if p.position not in self._effects:
            return super()._spread(p, loaded, method)
        t, q = self._covariances[p.name].parts(loaded)
        shift = loaded.weighted(self.states[p.position].correction)
        return shift + loaded.weighted(self._effects[p.position]).T, t + BANDWIDTH**2 * q

    @cached_property
    def _responses(self) -> dict[int, Array]:
        return {t: kriging_weights(s.prior, s.responses) for t, s in self.states.items()}

    def _errors(self, chunk: slice, loaded: Mapping[str, Loadings]) -> dict[Key, Array]:
        here, *each = (self.points.fixed(z, chunk) for z in (self.z, *self.members))
        gaps = {
            key: finite_or_zero(np.array([own[key] for own in each]) - here[key]) for key in here
        }
        for key, p in zip(self.points.keys, self.points.predictors, strict=True):
            if p.effects:
                gaps[key] += loaded[p.name].weighted(self._responses[p.position]).T
        return gaps

    def _members(self, draws: int) -> Array:
        """They take turns."""
        turns, self._drawn = self._drawn + np.arange(draws), self._drawn + draws
        return turns % len(self.members)

    def _noise(self, rng: np.random.Generator, members: Array) -> Array:
        return np.eye(len(self.members))[:, members]

    def _folded_errors(self, chunk: slice, loaded: Mapping[str, Loadings]) -> dict[Key, Array]:
        return self._errors(chunk, loaded)

    def _drawn_parameters(self, noise: Array) -> dict[Key, Array]:
        each = [self.points.parameters(z, self.points.everything) for z in self.members]
        return {key: np.array([own[key] for own in each])[noise.argmax(axis=0)] for key in each[0]}


def joined(pieces: Sequence[Values]) -> dict[Key, Array]:
    """From successive chunks."""
    return {key: np.concatenate([piece[key] for piece in pieces], axis=-1) for key in pieces[0]}
