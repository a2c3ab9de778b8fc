"""How far the surrogate's draws are from the posterior, by exact evaluations at some of them.

The *gap* at a draw is the exact log-density less the surrogate's. Its covariance with a parameter
is the error of that parameter's mean.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_laplace.bayes.sampling.drawn import Unsuited
from pymc_laplace.bayes.sampling.integration.surrogate import Surrogate, differences
from pymc_laplace.bayes.sampling.weights import Weights
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.types import Array

TYPICAL, EXTREME = 24, 8  # draws: at random, and from the tails
TAIL = 2.5  # standard deviations, beyond which a draw's square counts as the tail's


@dataclass(frozen=True)
class Exact:
    """The likelihood at one point, with its slopes."""

    value: float
    slopes: Array
    first_order: float
    doubt: Finding | None


Evaluate = Callable[[Sequence[tuple[Array, Array]]], Iterator[Exact | str]]  # at w, along columns


class Check:
    """Of the rows y. The `typical` ones are spread over the first so many, which are kept."""

    def __init__(self, surrogate: Surrogate, y: Array, kept: int, evaluate: Evaluate) -> None:
        self.surrogate, self.y, evaluator = surrogate, y, surrogate.evaluator
        self.skewed = surrogate.skewed(y)
        w, self.volumes = surrogate.at(self.skewed)
        self.points = evaluator.whitening.points(w)
        self.typical = np.linspace(0, max(kept, TYPICAL) - 1, TYPICAL).astype(int)
        self.extreme, self._shares = self._extremes()
        self.exact: list[Exact] = []
        self.gaps, self._slopes = self._gaps(np.append(self.typical, self.extreme), evaluate)
        self.weights = Weights(self.gaps[:TYPICAL])

    def _extremes(self) -> tuple[Array, Array]:
        """A systematic sample of the tails, and the share of each variance that each stands for."""
        _, first, repeats = np.unique(self.y[:, 0], return_index=True, return_counts=True)
        values = np.hstack([self.points, self.surrogate.evaluator.target.variables(self.points)])
        squares = np.maximum(_standardised(values)[first] ** 2 - TAIL**2, 1e-12)
        shares = squares * repeats[:, None] / len(self.y)
        sizes = shares.max(axis=1)
        order = np.lexsort((sizes, shares.argmax(axis=1)))
        stops = (np.arange(EXTREME) + 0.5) * (each := sizes.sum() / EXTREME)
        top, hits = np.unique(
            order[np.searchsorted(sizes[order].cumsum(), stops)], return_counts=True
        )
        return first[top], shares[top] * (hits * each / sizes[top])[:, None]

    def _gaps(self, rows: Array, evaluate: Evaluate) -> tuple[Array, Array]:
        """And their slopes in y."""
        surrogate, y, skewed = self.surrogate, self.y[rows], self.skewed[rows]
        evaluator, size = surrogate.evaluator, surrogate.size

        def known(skewed: Array) -> Array:
            """w, and the exact log-density of a skewed point apart from the likelihood."""
            w, volume = surrogate.at(skewed)
            return np.column_stack([w, evaluator.prior(w) + volume])

        def own(y: Array) -> Array:
            return surrogate.log_density(y) + surrogate.normal(y)

        with np.errstate(all="ignore"):
            values, slopes = known(skewed), differences(known, skewed)
            gaps, gap_slopes = values[:, -1] - own(y), -differences(own, y)
        tasks = [(w[:-1], J[:, :-1].T) for w, J in zip(values, slopes, strict=True)]
        for i, exact in enumerate(evaluate(tasks)):
            if isinstance(exact, str):
                raise Unsuited(exact)
            J, volume, tilt = surrogate.skewness.jacobian(y[i, size:])
            slope = exact.slopes + slopes[i, :, -1]
            gaps[i] += exact.value + volume
            gap_slopes[i] += np.append(slope[:size], slope[size:] @ J + tilt)
            self.exact.append(exact)
        return gaps, gap_slopes

    @property
    def error(self) -> float:
        """About the most by which a mean or a standard deviation is off, relative to the latter.

        That is at most the gap's standard deviation. By Stein's lemma it is also at most the gap's
        slope along the regression of y on the parameter, which is less if there are many. To the
        variances, the extreme draws add what their exact weights would change.
        """
        y, gaps = self.y - self.y.mean(axis=0), self.gaps[:TYPICAL]
        along = self._slopes[:TYPICAL] @ (y.T @ _standardised(self.points) / len(y))
        with np.errstate(all="ignore"):
            typical = np.fmin(gaps.std(ddof=1), np.sqrt(np.mean(along**2, axis=0)).max())
            changes = np.expm1(self.gaps[TYPICAL:] - np.median(gaps))
        extreme = np.max(np.abs(changes) @ self._shares) / 2
        return float(np.nan_to_num(np.hypot(typical, extreme), nan=np.inf))

    @property
    def misses(self) -> Array:
        """The outer entries of the draws with the largest gaps."""
        sizes = np.abs(self.gaps - np.median(self.gaps))
        worst = np.argsort(-sizes)[:EXTREME]
        return self.y[np.append(self.typical, self.extreme)[worst], : self.surrogate.size]


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-9 * np.abs(values).max(axis=0) + 1e-300)
