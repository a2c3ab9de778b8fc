"""p-values and intervals that allow for the number of comparisons."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.small_sample.freedom import t_cdf, t_quantile

ADJUSTMENTS = ("tukey", "sidak", "bonferroni", "holm", "none")
_NORMAL, _RANGES = np.linspace(-8, 16, 193), np.linspace(0, 24, 961)
_SCORES = np.linspace(-8, 8, 161)  # of the estimated standard deviation, on the normal scale


def range_tail(q: Array, means: int, df: Array) -> Array:
    """The chance that the studentised range of so many means exceeds q.

    SciPy's takes some milliseconds for each value, and far longer for its inverse.
    """
    below = special.ndtr(_NORMAL)  # for the largest of the means
    share = special.ndtr(_NORMAL - _RANGES[:, None]) / below
    beyond = -np.expm1((means - 1) * np.log1p(-np.minimum(share, 1 - 1e-16)))
    density = np.exp(-(_NORMAL**2) / 2) * below ** (means - 1)
    from scipy.interpolate import CubicSpline  # slow to import

    log_tail = CubicSpline(_RANGES, np.log(beyond @ density / density.sum()))
    nu, which = np.unique(np.minimum(df, 1e9), return_inverse=True)
    sd = np.sqrt(special.chdtri(nu[:, None], special.ndtr(_SCORES)) / nu[:, None])[
        which.reshape(df.shape)
    ]
    weights = np.exp(-(_SCORES**2) / 2)
    return np.exp(log_tail(np.minimum(q[..., None] * sd, _RANGES[-1]))) @ weights / weights.sum()


@dataclass(frozen=True)
class Comparisons:
    """Families of `count` each, in turn along the last axis. They may be all pairs of `means`."""

    adjust: str
    count: int
    means: int | None

    @property
    def method(self) -> str:
        """Tukey's is for all pairs, so Šidák's takes its place for others, as in emmeans."""
        if self.count == 1:
            return "none"
        return "sidak" if self.adjust == "tukey" and self.means is None else self.adjust

    @property
    def notes(self) -> list[str]:
        names = {"sidak": "Šidák", "holm": "Holm, with Bonferroni's intervals"}
        how = names.get(self.method, self.method.capitalize())
        note = f"p-values and intervals allow for {self.count} comparisons at a time ({how})"
        return [] if self.method == "none" else [note]

    def p(self, z: Array, df: Array) -> Array:
        if self.method == "tukey" and self.means:
            return range_tail(np.sqrt(2) * np.abs(z), self.means, df).clip(max=1)
        p = 2 * t_cdf(-np.abs(z), df)
        if self.method == "sidak":
            return -np.expm1(self.count * np.log1p(-p))
        if self.method != "holm":
            return np.minimum(p * (1 if self.method == "none" else self.count), 1)
        p = p.reshape(-1, self.count)
        order, adjusted = np.argsort(p, axis=1), np.empty(p.shape)
        steps = np.take_along_axis(p, order, 1) * np.arange(self.count, 0, -1)
        np.put_along_axis(adjusted, order, np.maximum.accumulate(steps, axis=1), 1)
        return np.minimum(adjusted, 1).reshape(z.shape)

    def quantile(self, prob: float, df: Array) -> Array:
        """The standard errors on each side, for intervals that all cover with this probability."""
        if self.method in ("none", "sidak"):
            return t_quantile(prob ** (1 if self.method == "none" else 1 / self.count), df)
        most = t_quantile(1 - (1 - prob) / self.count, df)
        if self.method != "tukey":
            return most
        from scipy.optimize.elementwise import find_root

        nu, first, which = np.unique(df, return_index=True, return_inverse=True)
        ends = t_quantile(prob, nu), most.ravel()[first]
        root = find_root(
            lambda z, nu: self.p(z, nu) - (1 - prob), ends, args=(nu,), tolerances={"xrtol": 1e-8}
        )
        return root.x[which.reshape(df.shape)]


def adjusted(
    adjust: str, pairs: Array, every_pair: bool, z: Array, df: Array, prob: float
) -> tuple[Array, Array, list[str]]:
    """The p-values, the quantiles and the notes, for families of the `pairs` along the last axis.

    A comparison whose z is NaN does not count.
    """
    p, quantiles, notes = np.full(z.shape, np.nan), np.ones(z.shape), []
    known = ~np.isnan(z).reshape(-1, len(pairs))
    for pattern in np.unique(known[known.any(axis=1)], axis=0):
        which = np.outer((known == pattern).all(axis=1), pattern).reshape(z.shape)
        means = len(np.unique(pairs[pattern])) if every_pair else None
        family = Comparisons(adjust, int(pattern.sum()), means)
        p[which], quantiles[which] = family.p(z[which], df[which]), family.quantile(prob, df[which])
        notes += family.notes
    return p, quantiles, list(dict.fromkeys(notes))
