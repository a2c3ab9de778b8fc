"""The responses given their predictor, by PyMC's own distributions."""

from dataclasses import replace
from types import MethodType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pytensor.graph.basic import Constant

from pymc_laplace.core.types import Columns, distinct_names
from pymc_laplace.declaring.observed import ObservedGLMM
from pymc_laplace.tensors.probe import probe


def _is_plain(glmm: ObservedGLMM) -> bool:
    """Whether every row counts once, now and after any `pm.set_data`."""
    weights, eta, y = glmm.record.weights, probe(glmm.record.predictors["eta"].fixed), probe(glmm.y)
    assert y is not None
    return (
        isinstance(weights, Constant)
        and bool(np.all(weights.data == 1) and np.isfinite(y).all())
        and (eta is None or bool(np.isfinite(eta).all()))
    )


def declare_responses(glmm: ObservedGLMM, dims: Any, predictors: Columns) -> Any:
    """`predictors` include their effects."""
    family, f = glmm.record.form, predictors["eta"]
    inputs = zip(distinct_names(family.input_names), glmm.record.family.inputs, strict=True)
    added = {
        name: replace(glmm.record.predictors[name], fixed=value).value
        for name, value in predictors.items()
        if name != "eta"
    }
    values = [added[name] if name in added else _by_row(value, f) for name, value in inputs]
    if family.standard and _is_plain(glmm):
        rv = pm.modelcontext(None).register_rv(
            family.given(values).dist(f), glmm.name, observed=glmm.y, dims=dims
        )
        rv.str_repr = MethodType(str_for_dist, rv)
        return rv

    def dist(f: Any, weights: Any, *values_and_size: Any) -> Any:
        return pt.cast(family.given(values_and_size[:-1]).dist(f), "float64")  # f has every row

    def logp(y: Any, f: Any, weights: Any, *values: Any) -> Any:
        return family.given(values).weighted_logp(y, f, weights)

    given = f, _by_row(glmm.record.weights, f), *(pt.where(pt.isnan(v), 0.0, v) for v in values)
    return pm.CustomDist(
        glmm.name, *given, dist=dist, logp=logp, observed=glmm.y, dims=dims, shape=f.shape
    )


def _by_row(tensor: Any, f: Any) -> Any:
    """PyTensor does not broadcast a vector whose length turns out to be one."""
    unknown = tensor.ndim and tensor.type.shape[0] is None
    return tensor[pt.arange(f.shape[0]) % tensor.shape[0]] if unknown else tensor
