"""PyMC splits responses with missing values in two. A GLMM takes them whole, with NaN."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.compat import LOOKUPS
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.tensors.graphs import applied, is_copy, op_of, parameters


def whole(half: Named, variables: Sequence[Named], trial: TrialPoint) -> Named:
    """The variable as the user wrote it, or this one if it has no other half."""
    named, name = {v.name: v for v in variables}, half.name.removesuffix("_observed")
    if name == half.name or not {name, f"{name}_unobserved"} <= set(named):
        return half
    joined, rv, given = named[name].variable, half.variable, trial(half.value)
    while is_copy(joined):
        joined = joined.owner.inputs[0]
    shape = trial.shape(joined)
    inputs = {0: pt.constant(np.full(shape, np.nan)), 1: pt.constant(given, dtype="float64")}
    y = trial(applied(joined.owner, inputs))
    if "Partial" in type(rv.owner.op).__name__:
        full = rv.owner.inputs[0].owner.clone().default_output()
    else:
        picked = [(v, isinstance(op_of(v), LOOKUPS)) for v in parameters(rv)]
        params = [v.owner.inputs[0] if part else v for v, part in picked]
        for part, v in zip(parameters(rv), params, strict=True):
            assert np.allclose(
                np.broadcast_to(trial(v), shape)[~np.isnan(y)], trial(part), 0, 0, True
            )
        full = rv.owner.op.make_node(rv.owner.inputs[0], shape, *params).default_output()
    full.name = name
    return Named(full, "observed", named[name].dims, pt.constant(y, dtype="float64"))
