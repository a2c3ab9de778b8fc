"""The weighted log-density of the rows, as a function of the effects' value g in each cell."""

import math
from functools import cached_property
from operator import attrgetter

import numpy as np

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.errors import NumericalError, refuse_rows
from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.types import Array, Arrays, Data, Parameters


class Response:
    """Checked responses. A missing one becomes a placeholder of weight zero."""

    def __init__(self, family: Family, data: Data) -> None:
        rows, missing = len(data.y), np.isnan(data.y)
        for name, values in zip(
            ("weights", *family.data_names), (data.weights, *data.family), strict=True
        ):
            check_length(name, values, rows)
        weights = np.broadcast_to(data.weights, rows)
        self.family = family.given([np.where(missing & np.isnan(v), 0.0, v) for v in data.family])
        refuse_rows(np.isinf(data.y), data.y, "`observed` is infinite", "Mark it missing with NaN.")
        refuse_rows(
            ~np.isfinite(weights) | (weights < 0),
            weights,
            "`weights` must be finite and not negative",
            "A weight of 0 leaves a row out.",
        )
        self.family.check(data.y)
        unseen = np.isnan(y := self.family.seen(data.y))
        self.y = np.where(unseen, self.family.placeholder, y)
        self.weights = np.where(unseen | (self.family.trials == 0), 0.0, weights)
        self.active, self.unweighted = self.weights > 0, bool(np.all(self.weights == 1))
        self.discrete = self.family.atoms(self.y)
        self.vanishes = np.broadcast_to(self.family.each(attrgetter("vanishes")), rows)

    @cached_property
    def _fixed(self) -> Density:
        return self.family.density(self.y)

    @cached_property
    def initial(self) -> Array:
        """Near each row's best predictor, or NaN where that depends on the parameters."""
        seen = np.flatnonzero(self.active)
        f = np.zeros(len(self.y))
        f[seen] = self.family[seen].initial(self.y[seen]) if len(seen) else 0.0
        return f

    def given(self, params: Arrays) -> Family:
        """The family with these parameters beside its data."""
        if not params:
            return self.family
        for role, value in zip(self.family.roles, params, strict=True):
            check_length(role.name, value, len(self.y))
        family = self.family.at(params)
        if violation := family.violation():
            raise NumericalError(f"the family's {violation}")
        return family

    def density(self, family: Family) -> Density:
        return family.density(self.y) if family.roles else self._fixed


def check_length(name: str, values: Array, rows: int) -> None:
    """Refuse a vector that has neither one value nor one for each row."""
    if np.ndim(values) and len(values) not in (1, rows):
        raise ValueError(
            f"`{name}` has {len(values)} rows, but `observed` has {rows}. "
            "Every per-row input must have the same length."
        )


class Likelihood:
    def __init__(self, response: Response, layout: CellLayout, params: Parameters) -> None:
        self.response, self.layout, eta = response, layout, np.asarray(params.eta)
        self.family = response.given(params.family)
        self.density = response.density(self.family)
        check_length("eta", eta, layout.rows)
        self.eta = eta if eta.shape == (layout.rows,) else np.full(layout.rows, eta)
        self.weights, self.active = response.weights, response.active
        self._unweighted = response.unweighted
        if not math.isfinite(eta.sum()):
            # Zero exposure with a zero count has probability one.
            certain = (self.eta == -np.inf) & (response.y == 0) & response.vanishes
            self.weights = np.where(certain, 0.0, self.weights)
            self.active, self._unweighted = self.weights > 0, False
            if not np.isfinite(self.eta[self.active]).all():
                raise NumericalError("`eta` is not finite")
        if not self._unweighted:
            self.eta = np.where(self.active, self.eta, 0.0)
        self.constant = float(self._weigh([self.density.constant])[0].sum())

    @cached_property
    def informed(self) -> Array:
        """The cells that have data."""
        return self.layout.pool(self.weights) > 0

    @cached_property
    def initial(self) -> Array:
        """The predictor from which a search for the mode starts, if it has no other."""
        fixed = self.response.initial
        if not (unknown := np.isnan(fixed)).any():
            return fixed
        quick = self.family.known_support  # or else it would take a search of its own
        return np.where(unknown, self.family.initial(self.response.y) if quick else self.eta, fixed)

    def peaks(self) -> Array:
        """Each row's best predictor by a search, for a density too steep to start from `eta`."""
        f, best = self.eta, np.full(len(self.eta), -np.inf)
        for width in np.abs(self.eta).max(initial=1.0) * 0.25 ** np.arange(-2, 12):
            grid = f + width * np.linspace(-1, 1, 9)[:, None]
            values = np.fmax(self.density.derivatives(grid, 0)[0], -np.inf)
            # A density that only levels off stops where it has.
            better = (top := values.max(axis=0)) > best + 0.1
            k = np.where(values >= top - 0.1, np.abs(grid - self.eta), np.inf).argmin(axis=0)
            f, best = np.where(better, grid[k, np.arange(len(f))], f), np.where(better, top, best)
        return f

    @cached_property
    def unit(self) -> float:
        """The change of the predictor over which a row's density changes its shape."""
        if self.family.gaussian or not self.family.has_scale:
            return 1.0
        known, y, active = self.family.known_support, self.response.y, self.active
        value, _, d2 = self.density.derivatives(self.initial if known else y, 2)
        curvature = np.abs(d2[active & (d2 != 0) & np.isfinite(d2)])
        unit = float(np.quantile(curvature, 0.7)) ** -0.5 if len(curvature) else 1.0
        if known:
            return unit
        # A user's predictor has the unit of the responses only if each fits best at its own value.
        there = self.density.derivatives(self.eta, 0)[0]
        if np.mean((value >= there - 1)[active]) < 0.9:
            return 1.0
        return float(np.clip(1.0, min(unit, np.ptp(y[active])) / 30, unit * 30))

    @cached_property
    def turn(self) -> Array:
        """Roughly the g at which each cell's likelihood peaks, or at which it bends if a step."""
        pool, best = self.layout.pool, self.weights * (self.initial - self.eta)
        return pool(best) / np.where(self.informed, pool(self.weights), 1.0)

    @property
    def is_quadratic(self) -> bool:
        """Whether Laplace's Gaussian is the exact posterior, if only for want of any effect."""
        return self.family.gaussian or not (self.layout.structures or self.layout.X.shape[1])

    def _weigh(self, values: list[Array]) -> list[Array]:
        if self._unweighted:
            return values
        # A placeholder need not have a finite density.
        return [self.weights * np.where(self.active, v, 0.0) for v in values]

    def predictor(self, g: Array) -> Array:
        return self.eta + self.layout.spread(g)

    def at_predictor(self, f: Array, order: int) -> list[Array]:
        return self._weigh(self.density.derivatives(f, order))

    def working(self, f: Array) -> tuple[Array, Array]:
        """The slopes at f and positive weights, for a step of least squares."""
        _, d1, d2 = self.at_predictor(f, 2)
        return d1, np.abs(self.layout.uncoupled(d2))

    def rows(self, g: Array, order: int) -> list[Array]:
        """Each row's log-density, less its constant, and its derivatives up to `order`."""
        return self.at_predictor(self.predictor(g), order)

    def cells(self, g: Array, order: int) -> list[Array]:
        return [self.layout.pool(d) for d in self.rows(g, order)]

    def slopes(self, g: Array, order: int) -> list[list[Array]]:
        """The derivatives of `rows` in each parameter of the family."""
        slopes = self.density.slopes(self.predictor(g), order) if self.family.roles else []
        return [self._weigh(values) for values in slopes]

    def through(self, g: Array, D: list[Array], D_bar: dict[int, Array]) -> Array:
        """The adjoint of g for sum D_bar . D, where D[k] sums a derivative over each cell."""
        return np.asarray(sum(bar * D[k + 1] for k, bar in D_bar.items()))

    def _through_rows(self, g: Array, rows: list[Array], bars: dict[int, Array]) -> Array:
        return sum((bar * rows[k + 1] for k, bar in bars.items()), rows[1])

    def pullback(
        self, g: Array, rows: list[Array], D_bar: dict[int, Array]
    ) -> tuple[Array, Arrays]:
        """The row adjoints of eta and the family's parameters, for log p(y | g) + sum D_bar . D.

        `rows` holds the derivatives before they are summed.
        """
        spread = {k: self.layout.spread(bar) for k, bar in D_bar.items()}

        def total(d: list[Array]) -> Array:
            return sum((bar * d[k] for k, bar in spread.items()), d[0])

        return self._through_rows(g, rows, spread), tuple(map(total, self.slopes(g, max(D_bar))))
