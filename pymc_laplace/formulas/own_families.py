"""A family that the user has made, within the model of a formula."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import DeclaredFamily
from pymc_laplace.declaring.prior_text import described
from pymc_laplace.declaring.priors import Priors
from pymc_laplace.model.copying import GraphCopy
from pymc_laplace.tables.labels import check_row_order
from pymc_laplace.tensors.probe import free_inputs


def adopted(
    family: DeclaredFamily, outer: pm.Model | None, priors: Priors, data: Any, kept: Array
) -> DeclaredFamily:
    """On the `kept` rows of the data, and with the variables behind it in the new model."""
    if isinstance(data, pd.DataFrame):
        check_row_order({"`data`": data.index, **family._row_labels})
    if len(kept) < len(data):
        copy, variables = GraphCopy(), outer.free_RVs if outer else []
        roots = graph_inputs(family._tensors(), variables)
        copy.known = {v: _subset(v, len(data), kept) for v in (*roots, *variables)}
        family = family._mapped(copy)
    tensors = family._tensors()
    if outer is None and any(v.name and v.owner for v in free_inputs(tensors)):
        raise ValueError(
            "This family holds variables, so call from_formula within the `with pm.Model()` that "
            "declares them. Or give it by name, and its priors in `priors`."
        )
    if outer is None:
        return family
    behind, model = set(ancestors(tensors)), priors.model
    data_vars = {v.name: v for v in behind if isinstance(v, SharedVariable)}
    for name, v in outer.named_vars.items():
        if v in behind and v in outer.free_RVs:
            transform, start = outer.rvs_to_transforms[v], outer.rvs_to_initial_values.get(v)
            model.register_rv(v, priors.name(name), default_transform=transform, initval=start)
            priors.lines[name] = f"~ yours: {described(v)}"
            priors.chosen.add(name)
        elif name in data_vars and v in outer.data_vars:
            priors.name(name)
            model.register_data_var(data_vars[name])
    return family


def _subset(v: Variable, rows: int, kept: Array) -> Variable:
    """The kept rows of an array that has a value for every row."""
    shared = isinstance(v, SharedVariable)
    values = v.get_value() if shared else getattr(v, "data", None)
    if not (isinstance(values, np.ndarray) and values.shape[:1] == (rows,)):
        return v
    if shared:
        return pytensor.shared(values[kept], v.name)
    return pt.constant(values[kept], dtype=v.dtype)
