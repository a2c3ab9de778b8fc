"""A random walk: its differences of order 1 or 2 are independent, with standard deviation sigma.

It sums to zero, and of order 2 it has no linear trend either. So K = sigma^2 pinv(D' D).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.factors.constrained import SumToZero
from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.priors.base import Extension, Innovations, Precision, SparsePrior, places_of
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays


class Walk(SparsePrior):
    """It has a value at each of `count` times, from `start`."""

    singular = True

    def __init__(self, start: int, count: int, order: int) -> None:
        what = f"A walk over {count:,} times"
        require_memory(1000 * count, what, "Count `time` in a coarser unit")
        self.start, self.order, self.shape, t = start, order, (count,), np.arange(count)
        pin = 10.0 / count ** (2 * order - 1)  # about the precision of its ends
        self.spread = np.sqrt(count / 6 if order == 1 else max(count**3 / 420, 0.05))
        self.lacks_trend = order == 2
        trend = SumToZero(t[::-1], pin, t - t.mean())
        self.constraints = (SumToZero(t, pin), trend)[:order]

    @property
    def places(self) -> Array:
        return self.start + super().places

    @cached_property
    def _lower(self) -> sparse.coo_array:
        steps = [-1.0, 1.0] if self.order == 1 else [1.0, -2.0, 1.0]
        shape = self.size - self.order, self.size
        D = sparse.diags_array(steps, offsets=range(len(steps)), shape=shape)
        return sparse.coo_array(sparse.tril(D.T @ D))

    @property
    def entries(self) -> tuple[Array, Array]:
        return self._lower.row.astype(np.intp), self._lower.col.astype(np.intp)

    def loading(self, params: Arrays) -> Array:
        return np.full((self.size, 1), params[0])

    def precision(self, params: Arrays) -> Precision:
        n = float(self.size)
        determinant = n if self.order == 1 else n * n * (n * n - 1) / 12  # of D D'
        return Precision(self._lower.data, np.log(determinant), lambda bar, *_: (bar.sum(),))

    def _steps(self, new: Design) -> tuple[Array, Array]:
        """The nearest of its own times, and the signed steps from there."""
        t = places_of(new)[:, 0].astype(np.int64) - self.start
        nearest = t.clip(0, self.size - 1)
        return nearest, t - nearest

    def conditional(self, params: Arrays, new: Design) -> Extension:
        """Beyond either end it walks on, by differences that are independent of all the others."""
        (sigma,), (nearest, steps) = params, self._steps(new)
        h = np.abs(steps).astype(float)

        def noise(i: Array, j: Array) -> Array:
            m, more = np.minimum(h[i], h[j]), np.abs(h[i] - h[j])
            shared = m if self.order == 1 else m * (m + 1) * ((2 * m + 1) / 6 + more / 2)
            return sigma**2 * shared * (nearest[i] == nearest[j])

        index = np.column_stack([nearest, nearest - np.sign(steps)])[:, : self.order]
        loading = np.ones(index.shape) if self.order == 1 else np.column_stack([1 + h, -h])
        return Extension(index, sigma * loading, steps != 0, noise)

    def innovations(self, new: Design) -> Innovations | None:
        steps = self._steps(new)[1]

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            total = np.zeros((len(steps), draws))
            for own in (steps.clip(0), (-steps).clip(0)):
                what = f"A draw {own.max():,} steps beyond a walk"
                require_memory(16 * own.max() * draws, what, "Check the unit of `time`")
                path = np.vstack([np.zeros(draws), rng.standard_normal((own.max(), draws))])
                for _ in range(self.order):
                    path = path.cumsum(axis=0)
                total += path[own]
            return params[0] * total

        return draw if steps.any() else None
