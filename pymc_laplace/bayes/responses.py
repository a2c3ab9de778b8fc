"""The responses given their predictor, by PyMC's own distributions."""

from types import MethodType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pytensor.graph.basic import Constant

from pymc_laplace.declaring.families.zero_inflated import ZeroInflatedForm
from pymc_laplace.declaring.terms import Term
from pymc_laplace.tensors.probe import probe


def _is_plain(term: Term) -> bool:
    """Whether every row counts once, now and after any `pm.set_data`."""
    weights, eta, y = term.data[0], probe(term.params[0]), probe(term.y)
    assert y is not None
    return (
        isinstance(weights, Constant)
        and bool(np.all(weights.data == 1) and np.isfinite(y).all())
        and (eta is None or bool(np.isfinite(eta).all()))
    )


def declare_responses(term: Term, dims: Any, f: Any, *logit_psi: Any) -> Any:
    """`logit_psi` is the predictor of a hurdle's second part."""
    family = ZeroInflatedForm(term.family) if logit_psi else term.family
    own = [*(_by_row(t, f) for t in term.family_inputs), *logit_psi]
    if family.standard and _is_plain(term):
        rv = pm.modelcontext(None).register_rv(
            family.given(own).dist(f), term.name, observed=term.y, dims=dims
        )
        rv.str_repr = MethodType(str_for_dist, rv)
        return rv

    def dist(f: Any, weights: Any, *own_and_size: Any) -> Any:
        return pt.cast(family.given(own_and_size[:-1]).dist(f), "float64")  # f has every row

    def logp(y: Any, f: Any, weights: Any, *own: Any) -> Any:
        return family.given(own).weighted_logp(y, f, weights)

    given = f, _by_row(term.data[0], f), *(pt.where(pt.isnan(v), 0.0, v) for v in own)
    return pm.CustomDist(
        term.name, *given, dist=dist, logp=logp, observed=term.y, dims=dims, shape=f.shape
    )


def _by_row(tensor: Any, f: Any) -> Any:
    """PyTensor does not broadcast a vector whose length turns out to be one."""
    unknown = tensor.ndim and tensor.type.shape[0] is None
    return tensor[pt.arange(f.shape[0]) % tensor.shape[0]] if unknown else tensor
