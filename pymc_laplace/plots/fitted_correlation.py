"""A field's fitted correlation against distance."""

from typing import Any

import numpy as np
from pymc.logprob.utils import ParameterValueError
from scipy.special import ndtri

from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.kernels.pairs import Cross, Diagonal
from pymc_laplace.core.kernels.stretch import principal_axes
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Fitted, Solution, solution_of
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.plots.canvas import panels
from pymc_laplace.tables import inputs

DRAWS, STEPS = 512, 150
FADED = 0.01  # by default, the curve runs twice as far as it takes to fall to this share


def correlation(
    fit: Fitted,
    effect: str | None = None,
    prob: float = 0.95,
    *,
    nugget: bool = True,
    direction: Any = None,
    max_distance: float | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw the correlation between two sites against their distance, with a pointwise band.

    The band comes from the normal approximation behind the Wald intervals.

    Parameters
    ----------
    fit
        A result of `pml.fit`.
    effect
        The name of a stationary `Field`, if the model has several.
    prob
        The coverage of the band.
    nugget
        Count the nugget in the variance, so that the curve starts below 1.
    direction
        A vector along which the sites lie. Without it, an anisotropic field gets a curve along
        each of its axes.
    max_distance
        Where the curve ends. The default is at most the extent of the sites.
    ax
        The axes to draw on.
    **style
        For the line, such as `color` or `label`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> counties = pml.datasets.load("sids")
    >>> model = pml.from_formula("SID74 ~ offset(log(BIR74)) + field(x, y)", counties, "poisson")
    >>> pml.plots.correlation(pml.fit(model), max_distance=300).get_xlabel()
    'distance'
    """
    normal_quantile(prob)
    if max_distance is not None and not 0 < max_distance < np.inf:
        raise ValueError(f"`max_distance` must be a positive number, not {max_distance!r}.")
    field = _Correlation(solution_of(fit), effect, nugget)
    directions = field.directions(direction)
    distance = np.linspace(0, max_distance or field.reach(directions), STEPS)
    lags = directions[:, None] * distance[:, None]
    curves, (low, high) = field.at(field.solution.z, lags), field.band(lags, prob)
    (ax,) = panels(ax, 1)
    for k, curve in enumerate(curves):
        axis = f"the {('long', 'short')[k]} axis" if field.rotated else f"x{k}"
        label = f"{style.get('label', '')} along {axis}".strip()
        along = {"label": label} if len(curves) > 1 else {}
        (line,) = ax.plot(distance, curve, **style | along)
        ax.fill_between(distance, low[k], high[k], color=line.get_color(), alpha=0.2, linewidth=0)
    if len(curves) > 1:
        ax.legend(frameon=False)
    ax.set(xlabel="distance", ylabel="correlation", ylim=(min(low.min(), 0), 1.02))
    ax.margins(x=0)
    return ax


class _Correlation:
    def __init__(self, solution: Solution, name: str | None, nugget: bool) -> None:
        self.graph = graph = solution.graph
        fields = {
            label: (submodel.effects[label], prior.base)
            for submodel, m in zip(graph.submodels, solution.problem.marginals, strict=True)
            for label, prior in zip(m.spec.names, m.layout.priors, strict=True)
            if prior.sites is not None
        }
        if not fields:
            raise ValueError("The model has no Field, so it has no correlation by distance.")
        if name not in fields and (name is not None or len(fields) > 1):
            raise ValueError(f"`effect` must name one of the model's fields, {list(fields)}.")
        self.solution, self.nugget, self.name = solution, nugget, name or next(iter(fields))
        self.effect, self.prior = fields[self.name]
        if not self.prior.stationary:
            raise ValueError(
                f"The kernel of {self.name!r} is not stationary, or has a barrier, so its "
                "correlation is no function of the distance."
            )
        self._parameters = graph.function(list(self.effect.form_parameters.values()))
        self.extent = np.ptp(np.asarray(self.prior.sites), axis=0)
        kinds = [role.kind for role in self.effect.form.roles]
        self.rotated = "stretch" in kinds and len(self.extent) == 2

    def at(self, z: Array, lags: Array) -> Array:
        given = zip(self.effect.form.roles, self._parameters(*self.graph.split(z)), strict=True)
        params = tuple(0 * p if role.nugget and not self.nugget else p for role, p in given)
        origin = np.zeros((1, len(self.extent)))
        pairs = Cross(lags.reshape(-1, len(self.extent)), origin)
        with np.errstate(all="ignore"):
            k, k0 = (self.prior.pairwise(params, at) for at in (pairs, Diagonal(origin)))
            return k.reshape(lags.shape[:-1]) / k0

    def directions(self, direction: Any) -> Array:
        """Unit vectors, as rows."""
        if direction is None:
            each = self._axes() if self.rotated else np.eye(len(self.extent))
            curves = self._survey(each)[1]
            return each[:1] if np.allclose(curves, curves[0], atol=1e-6) else each
        vector = np.atleast_1d(inputs.column(direction, "direction"))
        if len(vector) != len(self.extent) or not 0 < np.linalg.norm(vector) < np.inf:
            raise ValueError(f"`direction` must be {len(self.extent)} numbers, not all zero.")
        return vector[None] / np.linalg.norm(vector)

    def _axes(self) -> Array:
        """Of the first stretch among its parameters, the longer first."""
        values = self._parameters(*self.graph.split(self.solution.z))
        given = zip(self.effect.form.roles, values, strict=True)
        stretch = next(value for role, value in given if role.kind == "stretch")
        return principal_axes(stretch).T

    def _survey(self, directions: Array) -> tuple[Array, Array]:
        """The fitted curves at every scale up to the extent of the sites."""
        across = np.abs(directions) @ self.extent
        distance = np.geomspace(1e-4, 1, STEPS) * (across.max() or 1.0)
        return distance, self.at(self.solution.z, directions[:, None] * distance[:, None])

    def reach(self, directions: Array) -> float:
        distance, curves = self._survey(directions)
        alive = (np.abs(curves) > FADED * curves.max()).any(axis=0)
        return min(2 * distance[alive].max(), distance[-1]) if alive.any() else distance[-1]

    def band(self, lags: Array, prob: float) -> Array:
        from scipy.stats import qmc

        information = (self.solution.restricted or self.solution).information
        graph = self.solution.graph
        behind = graph.reaching(self.effect.ordered_parameters)
        variables = {u.name for u in graph.unknowns if behind[u.span].any()}
        labels = np.array(graph.labels, str)[self.solution.reported.unidentified]
        if lost := [str(label) for label in labels if label.partition("[")[0] in variables]:
            warn(
                f"The data do not identify {lost[0]}, so the band of the correlation of "
                f"{self.name!r} spans every value. See fit.check()."
            )
            return np.array([np.zeros(lags.shape[:-1]), np.ones(lags.shape[:-1])])
        # The centres of Sobol's cells, so that the band is smooth and always the same
        uniform = qmc.Sobol(information.root.shape[1], scramble=False).random(DRAWS) + 0.5 / DRAWS
        curves = []
        for dw in ndtri(uniform) @ information.root.T:
            try:
                curves.append(self.at(information.shifted(dw), lags))
            except (NumericalError, ParameterValueError):
                continue  # an unconstrained range may be drawn below zero, outside the model
        return np.nanquantile(curves, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
