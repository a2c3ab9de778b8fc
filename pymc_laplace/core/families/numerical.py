"""A family that knows only its density and its distribution function, and finds the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pymc_laplace.core.errors import warn
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.modes import row_modes
from pymc_laplace.core.types import Array, Arrays

SAMPLE = 400  # rows, from which the starts come
EVERYWHERE = np.sinh(np.linspace(-24, 24, 193))  # predictors, in any unit
_ENDS = special.ndtr([-6.5, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 6.5])  # of the panels of a moment
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
BLOCKS = 40  # of a panel of counts, which is summed exactly if it is no longer
OUTER = 0.2  # a share of a moment in the outermost panels, beyond which much more lies outside
AT_ONCE = 4000  # predictors whose moments are integrated together


def _highest(function: Callable[[Array], Array], grid: Array, rounds: int) -> float:
    """By ever finer scans. The function takes a column, and may be NaN almost anywhere."""
    for _ in range(rounds):
        k = int(np.fmax(function(grid[:, None]), -np.inf).argmax())
        best, grid = grid[k], np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 21)
    return float(best)


@dataclass(frozen=True)
class NumericalFamily(Family):
    log_concave = plain_link = known_support = False
    link_name = ""

    @property
    def has_scale(self) -> bool:
        return not self.whole

    def _total(self, y: Array, f: Array | float) -> Array:
        """A row that has no density here counts as a very unlikely one."""
        return np.fmax(self.density(y).derivatives(f + 0 * y, 0)[0], -1e100).sum(axis=-1)

    def _level(self, y: Array) -> float:
        """The one predictor that suits all the rows best."""
        return _highest(lambda f: self._total(y, f), EVERYWHERE, 7)

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        """In turn the level, and a factor on each positive parameter."""
        rows = slice(None, None, 1 + len(y) // SAMPLE)
        sample, y, factors = self[rows], y[rows], np.ones(len(free))
        params = sample.params

        def gain(k: int, logs: Array) -> Array:
            """The penalty keeps a parameter off an end that the data do not rule out."""
            values = [p * (np.exp(logs) if j == k else factors[j]) for j, p in enumerate(params)]
            return sample.at(values)._total(y, level) - 0.1 * logs[:, 0] ** 2

        with np.errstate(all="ignore"):
            for _ in range(3 * any(free)):
                level = sample.at(map(np.multiply, params, factors))._level(y)
                for k in (k for k, p in enumerate(params) if free[k] and np.all(p > 0)):
                    grid = np.linspace(-20, 20, 41)
                    factors[k] = np.exp(_highest(partial(gain, k), grid, 2))
        return tuple(map(np.multiply, self.params, factors))

    def initial(self, y: Array) -> Array:
        """Shrunk a little towards the level, since a row's own best may be infinite."""
        if any(value is None for value in self.params):
            return np.full(np.shape(y), np.nan)
        rows = slice(None, None, 1 + len(y) // SAMPLE)
        with np.errstate(all="ignore"):
            level = np.full(len(y), self[rows]._level(y[rows]))
            curvature = np.abs(self.density(y).derivatives(level, 2)[2])
            noise = 1 / np.nan_to_num(curvature, posinf=0).mean()
            f = row_modes(self, y, level, 9 * max(noise, float(self.whole)), tolerance=0.03)
        return np.where(np.isfinite(f), f, level)

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        first, last = self.cdf(y, low), self.cdf(y, high)
        levels = np.multiply.outer([0.16, 0.84], last - first) + first
        for _ in range(14):
            past = (self.cdf(y, middle := (low + high) / 2) > levels) == (last > first)
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return (low[0] + high[1]) / 2, (high[1] - low[0]) / 2

    def inverse_link(self, f: Array) -> Array:
        return self._moment(f, 0)

    def variance(self, f: Array) -> Array:
        return self._moment(f, 1)

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        y = self.quantile(rng.uniform(1e-300, 1, f.shape), f)
        return y.astype(np.int64) if self.whole else y

    def _moment(self, f: Array, k: int) -> Array:
        shape = np.broadcast_shapes(np.shape(f), *map(np.shape, self.inputs))
        f, *inputs = (np.broadcast_to(v, shape).ravel() for v in (f, *self.inputs))
        flat, parts = self.given(inputs), [np.zeros((4, 0))]
        with np.errstate(all="ignore"):
            for block in (slice(i, i + AT_ONCE) for i in range(0, len(f), AT_ONCE)):
                parts.append(flat[block]._integrated(f[block]))
        moments = np.hstack(parts).reshape(4, *shape)
        if np.any(moments[2 + k] > OUTER):
            warn(
                f"The distribution of {self.name} has such heavy tails that its "
                f"{('mean', 'variance')[k]} is understated, or does not exist. Rely on quantiles."
            )
        return moments[k]

    def _integrated(self, f: Array) -> Array:
        """The mean and the variance, and the outermost panels' share in each.

        Both tails are integrated outwards from the median. Censoring leaves its jumps at the ends.
        """
        ends, panels = self.quantile(_ENDS[:, None], f), []
        median = ends[len(ends) // 2]
        for k in range(len(ends) - 1):
            y, weights = (_blocks if self.whole else _panel)(ends[k], ends[k + 1])
            tail = weights * (self.sf(y, f) if 2 * k + 1 >= len(ends) else -self.cdf(y, f))
            panels.append([tail.sum(axis=0), (tail * (2 * (y - median) + self.whole)).sum(axis=0)])
        (first, second), sizes = np.sum(panels, axis=0), np.abs(panels)
        # A rare response, such as a count with a tiny mean, has all its moments out there.
        outer = (sizes[0] + sizes[-1]) / sizes.sum(axis=0) * (ends[-3] > ends[2])
        return np.array([median + first, np.maximum(second - first**2, 0), *outer])


def _panel(low: Array, high: Array) -> tuple[Array, Array]:
    """Gauss and Legendre's rule, in the logarithm if the ends have one sign."""
    t, weights = (1 + _NODES[:, None]) / 2, _WEIGHTS[:, None] / 2
    growth = np.log(high / low)
    curved = np.isfinite(growth) & (np.abs(growth) < 30)
    y = np.where(curved, low * np.exp(t * growth), low + t * (high - low))
    return y, weights * np.where(curved, y * growth, high - low)


def _blocks(low: Array, high: Array) -> tuple[Array, Array]:
    """The counts from `low` to below `high` in blocks, with the middle of each as its value."""
    edges = np.round(low + np.linspace(0, 1, BLOCKS + 1)[:, None] * (high - low))
    middle = (edges[:-1] + edges[1:] - 1) / 2
    sizes = np.diff(edges, axis=0) / 2
    return np.vstack([np.floor(middle), np.ceil(middle)]), np.vstack([sizes, sizes])
