"""Where PyMC 5 and 6, with their PyTensor and ArviZ, differ.

ArviZ 0 keeps its groups in an `InferenceData`, and ArviZ 1 in an `xarray.DataTree`.
"""

from importlib.metadata import version
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import subtensor

# PyTensor 2 has an Op of its own for indexing by one vector.
LOOKUPS = (subtensor.AdvancedSubtensor, getattr(subtensor, "AdvancedSubtensor1", ()))
SCATTERS: Any = (subtensor.AdvancedIncSubtensor, getattr(subtensor, "AdvancedIncSubtensor1", ()))


def shared_rng() -> Any:
    if hasattr(pt.random, "shared_rng"):
        return pt.random.shared_rng(seed=None)
    return pytensor.shared(np.random.default_rng())


def float_op(kind: Any) -> Any:
    """An instance of a scalar Op with a float result. PyTensor 2 must be told that type."""
    if hasattr(kind, "resolve_dtypes"):
        return kind()
    return kind(pytensor.scalar.upgrade_to_float, name=kind.__name__)


def new_idata(**groups: xr.Dataset) -> Any:
    if version("arviz").startswith("0."):  # the later one takes seconds to import
        import arviz as az

        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if not hasattr(idata, "add_groups"):
        raise TypeError(
            f"`idata` must be the result of pm.sample or pml.sample, not {type(idata).__name__}."
        )
    return idata[name] if name in idata.groups() else None


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
    elif name in idata.groups():
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group})
