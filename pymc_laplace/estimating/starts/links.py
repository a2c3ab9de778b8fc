"""Starts for what links the copies or the rows of an effect: each rho, and each loading.

At zero, where their priors often start, the likelihood may be flat in them: in rho if no two times
are next to each other, and in loadings that have no fixed one among them.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.starts.glm import GLM
from pymc_laplace.model.scales import Scales

LARGEST = 1 - 1e-15
Residual = Callable[[list[Parameters]], float]


class Links:
    def __init__(self, scales: Scales, glm: GLM) -> None:
        self.scales, self.glm, graph = scales, glm, scales.graph
        self.rhos: list[tuple[int, int, int, float]] = []  # submodel, effect, position and lag
        self.loaded: list[tuple[int, int]] = []
        open_, tensors = ~scales.moved & ~glm.predictor.mean, graph.expressions
        self.correlations, self.loadings = np.zeros((2, graph.size), bool)
        for t, submodel in enumerate(graph.submodels):
            for e, form in enumerate(submodel.spec.effects):
                lags = iter(graph.marginals[t].layout.priors[e].lags)
                for k, role in enumerate(form.roles):
                    if role.kind not in ("correlation", "loading"):
                        continue
                    moved = graph.reaching([tensors[t].effects[e][k]]) & open_
                    if role.kind == "correlation":
                        self.rhos += [(t, e, k, next(lags))] * int(moved.any())
                        self.correlations |= moved
                    elif moved.any() and (t, e) not in self.loaded:
                        self.loaded.append((t, e))
                    self.loadings |= moved & (role.kind == "loading")

    def start(self, z: Array, sign: int = 1) -> Array:
        """Copies next to each other get a correlation of a half, and each response its share."""
        bounded = self.scales.bounded[self.correlations].all()

        def rho(t: int, e: int, k: int, lag: float, params: list[Parameters]) -> float:
            target = sign ** int(lag) * tuning.CORRELATION ** (1 / lag)
            value = params[t].effects[e][k]
            if bounded:  # on Fisher's scale, which resolves the rho of a lag in seconds
                return float(np.arctanh(value.clip(-LARGEST, LARGEST)) - np.arctanh(target))
            inside = value.clip(-1, 1)
            return float(np.arcsin(inside) - np.arcsin(target) + 1e3 * (value - inside))

        z = self._reach(z, self.correlations, [partial(rho, *place) for place in self.rhos])
        residuals = []
        for t, e in self.loaded:
            for part, variance in zip(self.glm.families.parts, self.glm.unexplained, strict=True):
                if part.submodel == t and len(
                    rows := part.rows[self.scales.loaded(t, e)[1][part.rows]]
                ):
                    residuals.append(partial(self._log_excess, t, e, rows, variance))
        return self._reach(np.where(self.loadings & (z == 0), 1.0, z), self.loadings, residuals)

    def mirrored(self, z: Array) -> Iterator[Array]:
        """z with one rho of the other sign, for each whose usual lag is even and that may turn."""

        def miss(t: int, e: int, k: int, target: Array, params: list[Parameters]) -> float:
            return float(params[t].effects[e][k] - target)

        graph = self.scales.graph
        for t, e, k, lag in self.rhos:
            if lag % 2 or abs(rho := graph.parameters(z)[t].effects[e][k]) < 0.01:
                continue
            residual, moved = partial(miss, t, e, k, -rho), self.correlations.copy()
            moved &= graph.reaching([graph.expressions[t].effects[e][k]])
            mirror = self._reach(np.where(moved, -z, z), moved, [residual])
            if abs(residual(graph.parameters(mirror))) < 1e-6:
                yield mirror

    def flips(self) -> Array:
        """Factors of z that each turn the sign of one loading, and first that of all."""
        signed = np.flatnonzero(self.loadings & (self.scales.graph.sides == 0))
        each = np.where(signed[:, None] == np.arange(len(self.loadings)), -1.0, 1.0)
        return np.vstack([each.prod(axis=0), each]) if len(each) > 1 else each

    def _log_excess(
        self, t: int, e: int, rows: Array, variance: float, params: list[Parameters]
    ) -> float:
        """Of the effect's standard deviation in these rows, over its share of their variance."""
        spec, effect = self.scales.graph.submodels[t].spec, params[t].effects[e]
        design = self.scales.graph.marginals[t].layout.structures[e].design.take(rows).given(effect)
        sd = spec.effects[e].roles[0].sizes(effect[0]).mean() * np.abs(design.weights).sum(axis=1)
        return float(np.log((np.mean(sd**2) + 1e-300) * (len(spec.effects) + 1) / variance) / 2)

    def _reach(self, z: Array, moved: Array, residuals: Sequence[Residual]) -> Array:
        if not residuals:
            return z
        from scipy.optimize import least_squares  # slow to import

        z, graph = z.copy(), self.scales.graph

        def residual(values: Array) -> Array:
            z[moved] = values
            params = graph.parameters(z)
            return np.array([function(params) for function in residuals])

        with np.errstate(all="ignore"):
            solved = least_squares(residual, z[moved], x_scale="jac", gtol=None, max_nfev=100)
        if np.abs(residual(solved.x)).max() > 1e-3:  # a target beyond a bound must not pin it there
            z[moved] = np.where(graph.sides[moved] > 0, solved.x.clip(-2, 2), solved.x)
        return z
