"""The responses given their predictor, by PyMC's own distributions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_laplace.binding.probe import probe
from pymc_laplace.binding.terms import Term
from pymc_laplace.core.families import beta, binomial, gamma, negative_binomial, normal, poisson
from pymc_laplace.core.families.base import Family


def _log_odds(link: str, f: Any) -> Any:
    """Through the log odds, PyMC keeps both tails of any link accurate."""
    if link == "probit":
        # PyMC 5's normal cdf takes the root of two in single precision.
        sign = pt.where(f < 0, -1.0, 1.0)
        x = sign * f / np.sqrt(2)
        return sign * (pt.log(pt.erfc(-x)) - pt.log(pt.erfcx(x)) + x**2)
    return pt.exp(f) + pt.log1mexp(-pt.exp(f)) if link == "cloglog" else f


def _distribution(family: Family, f: Any, n: Any, phi: Any) -> tuple[Any, dict[str, Any]]:
    """A PyMC distribution and its arguments."""
    match family:
        case poisson.Poisson():
            return pm.Poisson, {"mu": pt.exp(f)}
        case negative_binomial.NegativeBinomial():
            return pm.NegativeBinomial, {"mu": pt.exp(f), "alpha": phi}
        case gamma.Gamma():
            return pm.Gamma, {"alpha": phi, "beta": phi * pt.exp(-f)}
        case binomial.Binomial(link):
            return pm.Binomial, {"n": pt.cast(n, "int64"), "logit_p": _log_odds(link, f)}
        case beta.Beta():
            return pm.Beta, {"alpha": phi * pt.sigmoid(f), "beta": phi * pt.sigmoid(-f)}
        case normal.Normal():
            return pm.Normal, {"mu": f, "sigma": phi}
    raise NotImplementedError(f"latent_model has no plain form of {type(family).__name__}.")


def _is_plain(term: Term) -> bool:
    """Whether every row counts once, now and after any `pm.set_data`."""
    weights, eta, y = term.data[0], probe(term.params[0]), probe(term.y)
    assert y is not None
    return (
        isinstance(weights, Constant)
        and bool(np.all(weights.data == 1) and np.isfinite(y).all())
        and (eta is None or bool(np.isfinite(eta).all()))
        and not getattr(term.spec.family, "fractional", False)
    )


def declare_responses(term: Term, f: Any, dims: Any) -> Any:
    family = term.spec.family
    weights, n, phi = (_by_row(t, f) for t in (*term.data[:2], term.params[1]))
    if _is_plain(term):
        kind, arguments = _distribution(family, f, n, phi)
        return kind(term.name, **arguments, observed=term.y, dims=dims, shape=f.shape)

    def dist(f: Any, n: Any, phi: Any, weights: Any, size: Any) -> Any:
        kind, arguments = _distribution(family, f, n, phi)
        return pt.cast(kind.dist(**arguments, size=size), "float64")

    def logp(y: Any, f: Any, n: Any, phi: Any, weights: Any) -> Any:
        certain = pt.isneginf(f) & pt.eq(y, 0) & np.array(family.whole)  # no exposure, and no count
        counts = ~pt.isnan(y) & (weights > 0) & (n > 0) & ~certain
        y, f = pt.where(counts, y, family.placeholder), pt.where(counts, f, 0.0)
        if isinstance(family, poisson.Poisson) and family.fractional:
            density = y * f - pt.exp(f) - pt.gammaln(y + 1)
        else:
            kind, arguments = _distribution(family, f, n, phi)
            density = pm.logp(kind.dist(**arguments), y)
        return pt.where(counts, weights * density, 0.0)

    inputs = f, pt.where(pt.isnan(n), 0.0, n), phi, weights
    return pm.CustomDist(
        term.name, *inputs, dist=dist, logp=logp, observed=term.y, dims=dims, shape=f.shape
    )


def _by_row(tensor: Any, f: Any) -> Any:
    """PyTensor does not broadcast a vector whose length turns out to be one."""
    unknown = tensor.ndim and tensor.type.shape[0] is None
    return tensor[pt.arange(f.shape[0]) % tensor.shape[0]] if unknown else tensor
