"""A family that the user has made, within the model of a formula."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, toposort

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import DeclaredFamily, check_family
from pymc_laplace.formulas.priors import Priors
from pymc_laplace.tables.labels import check_row_order
from pymc_laplace.tensors.probe import free_inputs


def adopted(
    family: DeclaredFamily, outer: pm.Model | None, priors: Priors, data: Any, kept: Array
) -> DeclaredFamily:
    """On the `kept` rows of the data, and with the variables behind it in the new model."""
    check_family(family)
    if isinstance(data, pd.DataFrame):
        check_row_order({"`data`": data.index, **family._row_labels})
    if len(kept) < len(data):
        family = family._mapped(_Subset(len(data), kept, outer.free_RVs if outer else []))
    tensors = family._tensors()
    if outer is None and any(v.name and v.owner for v in free_inputs(tensors)):
        raise ValueError(
            "This family holds variables, so call from_formula within the `with pm.Model()` that "
            "declares them. Or give it by name, and its priors in `priors`."
        )
    behind, model = set(ancestors(tensors)), priors.model
    data_vars = {v.name: v for v in behind if isinstance(v, SharedVariable)}
    for name, v in outer.named_vars.items() if outer else ():
        assert outer is not None
        if v in behind and v in outer.free_RVs:
            transform, start = outer.rvs_to_transforms[v], outer.rvs_to_initial_values.get(v)
            model.register_rv(v, priors.name(name), default_transform=transform, initval=start)
            priors.lines[name] = "~ yours"
            priors.chosen.add(name)
        elif name in data_vars and v in outer.data_vars:
            priors.name(name)
            model.register_data_var(data_vars[name])
    return family


class _Subset:
    """Gives an expression on the kept rows of each array in it that has a value for every row."""

    def __init__(self, rows: int, kept: Array, variables: list[Any]) -> None:
        self.rows, self.kept, self.known = rows, kept, {v: v for v in variables}

    def __call__(self, tensor: Any) -> Any:
        for node in toposort([tensor], list(self.known)):
            inputs = list(map(self._of, node.inputs))
            same = all(new is old for new, old in zip(inputs, node.inputs, strict=True))
            outputs = node.outputs if same else node.clone_with_new_inputs(inputs, False).outputs
            self.known.update(zip(node.outputs, outputs, strict=True))
        return self._of(tensor)

    def _of(self, v: Any) -> Any:
        if v not in self.known:
            shared = isinstance(v, SharedVariable)
            values = v.get_value() if shared else getattr(v, "data", None)
            self.known[v] = v
            if isinstance(values, np.ndarray) and values.shape[:1] == (self.rows,):
                part = values[self.kept]
                self.known[v] = (
                    pytensor.shared(part, v.name) if shared else pt.constant(part, dtype=v.dtype)
                )
        return self.known[v]
