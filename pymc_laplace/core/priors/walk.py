"""A random walk: its differences of order 1 or 2 are independent, with standard deviation sigma.

It sums to zero, and of order 2 it has no linear trend either. So K = sigma^2 pinv(D' D).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.factors.constrained import SumToZero
from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.priors.base import Extension, Innovations, Precision, SparsePrior, places_of
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays


class Walk(SparsePrior):
    """It has a value at each of `count` times, from `start` and a `step` apart.

    Between two of them it follows a straight line, and of order 1 a Brownian bridge around that.
    """

    singular = True

    def __init__(self, start: int, count: int, order: int, step: int = 1) -> None:
        what = f"A walk over {count:,} times"
        require_memory(1000 * count, what, "Count `time` in a coarser unit")
        self.start, self.order, self.shape, t = start, order, (count,), np.arange(count)
        self.step = step
        pin = 10.0 / count ** (2 * order - 1)  # about the precision of its ends
        self.spread = np.sqrt(count / 6 if order == 1 else max(count**3 / 420, 0.05))
        self.is_smooth = order == 2
        trend = SumToZero(t[::-1], pin, t - t.mean())
        self.constraints = (SumToZero(t, pin), trend)[:order]

    @property
    def places(self) -> Array:
        return self.start + self.step * super().places

    def trends(self, places: Array) -> Array:
        return (places[:, : self.order - 1] - self.start) / (self.step * self.size)

    @cached_property
    def differences(self) -> sparse.csr_array:
        steps = [-1.0, 1.0] if self.order == 1 else [1.0, -2.0, 1.0]
        shape = self.size - self.order, self.size
        return sparse.diags_array(steps, offsets=range(len(steps)), shape=shape, format="csr")

    @cached_property
    def _lower(self) -> sparse.coo_array:
        return sparse.coo_array(sparse.tril(self.differences.T @ self.differences))

    @property
    def logdet(self) -> float:
        """Of D D'."""
        n = float(self.size)
        return np.log(n if self.order == 1 else n * n * (n * n - 1) / 12)

    @property
    def entries(self) -> tuple[Array, Array]:
        return self._lower.row.astype(np.intp), self._lower.col.astype(np.intp)

    def loading(self, params: Arrays) -> Array:
        return np.full((self.size, 1), params[0])

    def precision(self, params: Arrays) -> Precision:
        return Precision(self._lower.data, self.logdet, lambda bar, *_: (bar.sum(),))

    def _between(self, new: Design) -> tuple[Array, Array]:
        """The steps on either side of each new time, as columns, and the weight of each."""
        left, rest = np.divmod(places_of(new)[:, 0].astype(np.int64) - self.start, self.step)
        sides = 1 + int(rest.any())
        ends = np.column_stack([left, left + (rest > 0)])
        return ends[:, :sides], np.column_stack([1 - rest / self.step, rest / self.step])[:, :sides]

    def conditional(self, params: Arrays, new: Design) -> Extension:
        """Beyond either end it walks on, by differences that are independent of all the others."""
        (sigma,), (ends, weight) = params, self._between(new)
        nearest = ends.clip(0, self.size - 1)
        beyond, fraction = ends - nearest, 1 - weight[:, 0]
        h = np.abs(beyond).astype(float)

        def noise(i: Array, j: Array) -> Array:
            first, second = h[i][..., None], h[j][..., None, :]
            m, more = np.minimum(first, second), np.abs(first - second)
            shared = m if self.order == 1 else m * (m + 1) * ((2 * m + 1) / 6 + more / 2)
            shared = shared * (nearest[i][..., None] == nearest[j][..., None, :])
            total = np.einsum("...a,...ab,...b", weight[i], shared, weight[j])
            bridge = np.minimum(fraction[i], fraction[j]) - fraction[i] * fraction[j]
            return sigma**2 * (total + bridge * (ends[i, 0] == ends[j, 0]) * (self.order == 1))

        index, loading = nearest, weight
        if self.order == 2:
            index = np.hstack([nearest, nearest - np.sign(beyond)])
            loading = np.hstack([weight * (1 + h), -weight * h])
        return Extension(index, sigma * loading, beyond.any(axis=1) | (fraction > 0), noise)

    def innovations(self, new: Design) -> Innovations | None:
        ends, weight = self._between(new)
        beyond, fraction = ends - ends.clip(0, self.size - 1), 1 - weight[:, 0]
        bridged = self.order == 1 and fraction.any()

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            total = np.zeros((*ends.shape, draws))
            for steps in (beyond.clip(0), (-beyond).clip(0)):
                what = f"A draw {steps.max():,} steps beyond a walk"
                require_memory(16 * steps.max() * draws, what, "Check the unit of `time`")
                path = np.vstack([np.zeros(draws), rng.standard_normal((steps.max(), draws))])
                for _ in range(self.order):
                    path = path.cumsum(axis=0)
                total += path[steps]
            if bridged:
                offsets = np.column_stack([fraction, 0 * fraction, fraction > 0])
                motion = _brownian(ends[:, :1] + offsets, rng, draws)
                total += motion[:, :1] - motion[:, 1:]
            return params[0] * np.einsum("ia,iad->id", weight, total)

        return draw if beyond.any() or bridged else None


def steps_after_first(time: Array, step: int) -> Array:
    position, rest = np.divmod(time - time.min(), step)
    problem = f"`time` must lie a multiple of `step`, {step}, after the first"
    refuse_rows(rest > 0, time, problem, "Use a shorter step.")
    return position


def walk_over(time: Array, order: int, step: int) -> tuple[Walk, Array]:
    """From the first of these whole times to the last, and the position of each in it."""
    position = steps_after_first(time, step)
    if (count := int(position.max()) + 1) <= order:
        raise ValueError(
            f"A centred walk of order {order} must span {order + 1} times, and `time` spans "
            f"{count}."
        )
    return Walk(int(time.min()), count, order, step), position


def _brownian(times: Array, rng: np.random.Generator, draws: int) -> Array:
    """Paths at these times, along a new last axis."""
    distinct, position = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct, prepend=distinct[0])[:, None]
    paths = (np.sqrt(gaps) * rng.standard_normal((len(distinct), draws))).cumsum(axis=0)
    return paths[position.reshape(times.shape)]
