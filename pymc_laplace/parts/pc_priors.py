"""Penalised-complexity priors: exponential in a model's distance from a simpler one."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous, UnitContinuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_laplace.compat import shared_rng
from pymc_laplace.core.indexing import members
from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.areal import Convolution
from pymc_laplace.core.types import Array
from pymc_laplace.tables.adjacency import adjacency

QUANTILES = 4096  # steps of the table from which a share is drawn


class _ByQuantile(SymbolicRandomVariable):
    """Drawn as a quantile at a uniform probability."""

    @staticmethod
    def quantile(u: Any, *params: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> Any:
        rng, size = shared_rng() if rng is None else rng, normalize_size_param(size)
        inner = [param.type() for param in params]
        next_rng, u = pt.random.uniform.make_node(rng, size, 0.0, 1.0).outputs
        op = cls(inputs=[rng, size, *inner], outputs=[next_rng, cls.quantile(u, *inner)])
        return op(rng, size, *params)


def _statement(below: Any, prob: Any, most: float) -> list[Any]:
    for name, value, upper in (("below", below, most), ("prob", prob, 1)):
        if not (isinstance(value, Real) and 0 < float(value) < upper):
            wanted = "a number strictly between 0 and 1" if upper == 1 else "a positive number"
            raise ValueError(f"`{name}` must be {wanted}, not {value!r}.")
    return [below, prob]


def _constants(*values: Any) -> list[Any]:
    return [pt.constant(value, dtype="float64") for value in values]


def _filled(value: Any, size: Any) -> Any:
    return value if getattr(size, "data", ()) is None else pt.full(size, value)


class PCRangeRV(_ByQuantile):
    name = "pc_range"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("PCRange", "\\operatorname{PCRange}")
    stated = ("below", "prob", "dim")

    @staticmethod
    def quantile(u: Any, below: Any, prob: Any, dim: Any) -> Any:  # type: ignore[override]
        return below * (pt.log(prob) / pt.log(u)) ** (2 / dim)


class PCRange(PositiveContinuous):
    """The penalised-complexity prior of a Matérn field's `ls`, with `P(ls < below) = prob`.

    It shrinks towards an infinite range: `ls ** (-dim / 2)` is exponential. Use it as any
    distribution of PyMC, with a name or through `.dist`.

    Parameters
    ----------
    below
        A value of `ls`, in the unit of the coordinates, or in km on the globe. The range of INLA
        and sdmTMB is `2 * ls`, so halve theirs.
    prob
        The probability that `ls` is shorter than that.
    dim
        The number of coordinates. On the globe it is 2.
    **kwargs
        As for any distribution of PyMC, such as `shape`.

    References
    ----------
    Fuglstad, G.-A., Simpson, D., Lindgren, F. and Rue, H. (2019). Constructing priors that
    penalize the complexity of Gaussian random fields. *Journal of the American Statistical
    Association* 114, 445–452.

    Examples
    --------
    >>> prior = pml.PCRange.dist(below=10, prob=0.05)
    >>> round(float(np.exp(pm.logcdf(prior, 10).eval(mode="FAST_COMPILE"))), 3)
    0.05
    """

    rv_type = PCRangeRV
    rv_op = PCRangeRV.rv_op

    @classmethod
    def dist(cls, below: float, prob: float, dim: int = 2, **kwargs: Any) -> Any:  # type: ignore[override]
        if not isinstance(dim, Integral) or not 1 <= dim <= 3:
            raise ValueError(f"`dim` is the number of coordinates: 1, 2 or 3, not {dim!r}.")
        return super().dist(_constants(*_statement(below, prob, np.inf), dim), **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> Any:
        return _filled(PCRangeRV.quantile(np.float64(0.5), *params), size)

    def logp(value: Any, below: Any, prob: Any, dim: Any) -> Any:
        log_e = pt.log(-pt.log(prob)) + dim / 2 * (pt.log(below) - pt.log(value))
        return pt.where(value > 0, pt.log(dim / 2) - pt.log(value) + log_e - pt.exp(log_e), -np.inf)

    def logcdf(value: Any, below: Any, prob: Any, dim: Any) -> Any:
        return pt.where(value > 0, pt.log(prob) * (below / value) ** (dim / 2), -np.inf)

    def icdf(value: Any, *params: Any) -> Any:
        return pt.where((value >= 0) & (value <= 1), PCRangeRV.quantile(value, *params), np.nan)


def _excesses(W: Any) -> Array:
    """The eigenvalues of the scaled ICAR's covariance, less one, without each component's level."""
    edges, strengths, areas, _ = adjacency(W)
    prior, excesses = Convolution(edges, strengths, areas), [np.zeros(0)]
    for group in (group for group in members(prior.block) if len(group) > 1):
        if len(group) > limits.exact_sites:
            raise ValueError(
                f"PCShare needs the eigenvalues of {len(group):,} connected areas. Use pm.Beta, or "
                f"raise pml.limits.exact_sites (now {limits.exact_sites:,})."
            )
        inside, Q = prior.block[edges[0]] == prior.block[group[0]], np.diag(prior.degree[group])
        Q[tuple(np.searchsorted(group, edges[:, inside]))] = -strengths[inside]
        excesses.append(prior.scale[group[0], 0] ** 2 / np.linalg.eigvalsh(Q)[1:] - 1)
    if len(excesses) == 1:
        raise ValueError("`W` has no neighbours, so the share of BYM2 has no meaning.")
    return np.concatenate(excesses)


def _distance(share: Any, excess: Any, xp: Any) -> tuple[Any, Any]:
    """d = sqrt(2 KLD) from independent noise, and its slope, by NumPy or by PyTensor.

    With x = share * excess, d^2 = sum(x - log(1 + x)), which a series gives where x is small.
    """
    x = share[..., None] * excess
    small = abs(x) < 1e-3
    safe = xp.where(small, 1.0, x)
    series = 0.5 + x * (x * (0.25 - x / 5) - np.float64(1 / 3))
    over_squares = xp.where(small, series, (safe - xp.log1p(safe)) / safe**2)
    root = xp.sqrt((excess**2 * over_squares).sum(axis=-1))
    return share * root, (excess**2 / (1 + x)).sum(axis=-1) / (2 * root)


def _cdf(t: Any, rate: Any, xp: Any) -> Any:
    """Of an exponential t that is cut off at one."""
    return xp.expm1(-rate * t) / xp.expm1(-rate)


def _rate(t: float, prob: float) -> float:
    """At which P(T < t) = prob. Turning T into 1 - T turns the rate's sign."""
    from scipy.optimize import brentq  # slow to import

    if prob < t:
        return -_rate(1 - t, 1 - prob)
    least, most = 1e-12, -2 * np.log1p(-prob) / t
    if _cdf(t, least, np) >= prob:  # T is uniform
        return least
    return brentq(lambda rate: _cdf(t, rate, np) - prob, least, most)


class PCShareRV(_ByQuantile):
    name = "pc_share"
    extended_signature = "[rng],[size],(),(),(),(),(n),(m)->[rng],()"
    _print_name = ("PCShare", "\\operatorname{PCShare}")
    stated = ("below", "prob")

    @staticmethod
    def quantile(u: Any, *params: Any) -> Any:
        table, position = params[-1], u * QUANTILES
        k = pt.minimum(pt.floor(position), QUANTILES - 1).astype("int64")
        return table[k] + (position - k) * (table[k + 1] - table[k])


class PCShare(UnitContinuous):
    """The penalised-complexity prior of BYM2's spatial share, with `P(share < below) = prob`.

    The map's distance from independent noise is exponential, and is cut off at a share of one. The
    distance leaves out the level of each connected component, which the ICAR part does not have.
    Use it as any distribution of PyMC, with a name or through `.dist`.

    Parameters
    ----------
    below
        A share, between 0 and 1.
    prob
        The probability that the share is less than that. The statement always holds, so a low one
        makes the prior rise towards a share of one.
    W
        The map, as in `BYM2`.
    **kwargs
        As for any distribution of PyMC, such as `shape`.

    References
    ----------
    Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial
    model for disease mapping that accounts for scaling. *Statistical Methods in Medical
    Research* 25, 1145–1165.

    Examples
    --------
    >>> W = np.eye(30, k=1) + np.eye(30, k=-1)
    >>> prior = pml.PCShare.dist(below=0.5, prob=2 / 3, W=W)
    >>> round(float(np.exp(pm.logcdf(prior, 0.5).eval(mode="FAST_COMPILE"))), 3)
    0.667
    """

    rv_type = PCShareRV
    rv_op = PCShareRV.rv_op

    @classmethod
    def dist(cls, below: float, prob: float, W: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        statement, excess = _statement(below, prob, 1), _excesses(W)
        stated, longest = _distance(np.array([below, 1.0]), excess, np)[0]
        if (rate := _rate(stated / longest, prob)) < -700:
            raise ValueError(f"P(share < {below}) = {prob} leaves no room for a share below one.")
        shares = np.union1d(np.linspace(0, 1, 500), np.geomspace(min(below, 1e-3) / 1e3, 1, 500))
        shares = np.union1d(shares, [below, *1 - np.geomspace(1e-6, 0.1, 100)])
        cdf = _cdf(_distance(shares, excess, np)[0] / longest, rate, np)
        table = np.interp(np.linspace(0, 1, QUANTILES + 1), cdf, shares)
        return super().dist(_constants(*statement, rate, longest, excess, table), **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> Any:
        return _filled(params[-1][QUANTILES // 2], size)

    def logp(value: Any, *params: Any) -> Any:
        rate, longest, excess = params[2:5]
        d, slope = _distance(value, excess, pt)
        logp = pt.log(-rate / pt.expm1(-rate) * slope / longest) - rate * d / longest
        return pt.where((value >= 0) & (value <= 1), logp, -np.inf)

    def logcdf(value: Any, *params: Any) -> Any:
        rate, longest, excess = params[2:5]
        return pt.log(_cdf(_distance(pt.clip(value, 0, 1), excess, pt)[0] / longest, rate, pt))
