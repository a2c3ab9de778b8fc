"""The random variable behind `GLMM`, and its draws."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from pymc_laplace.compat import shared_rng
from pymc_laplace.core.approximations import settled
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.likelihood import check_length
from pymc_laplace.core.marginal import Spec
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.simulate import draw_effects
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.declaration import (
    Declaration,
    Frozen,
    as_data,
    as_parameters,
    data_names,
    freeze,
    thaw,
)


@lru_cache(maxsize=4)  # predictive sampling draws from the same design thousands of times
def _structures(spec: Spec, rows: int, effects: tuple[Frozen, ...]) -> tuple[Structure, ...]:
    declared = spec.build(tuple(tuple(thaw(own)) for own in effects), np.ones(rows, bool))
    priors = settled([structure.prior for structure in declared])
    return tuple(Structure(p, s.design) for p, s in zip(priors, declared, strict=True))


def draw(declaration: Declaration, seed: int, values: Sequence[Array]) -> Array:
    """One draw of the responses, with new effects."""
    rng = np.random.default_rng(seed)
    parts = declaration.by_part(values)
    return reduce(np.multiply, (_draw_part(part.spec, rng, own) for part, own in parts))


def _draw_part(spec: Spec, rng: np.random.Generator, values: Sequence[Array]) -> Any:
    params = as_parameters(spec, values[len(data_names(spec)) :])
    rows, data = len(params.eta), as_data(spec, None, values)
    structures = _structures(spec, rows, tuple(map(freeze, data.effects)))
    for name, own in zip(spec.family.data_names, data.family, strict=True):
        check_length(name, own, rows)
    with blas_threads(large=False):
        f = params.eta + draw_effects(structures, params.effects, rng, (1, rows))[0]
    return spec.family.given([*data.family, *params.family]).draw(f, rng)


class GLMMRV(RandomVariable):
    """Its parameters are a tag, then the data and the parameters of the declaration."""

    __props__ = ("name", "signature", "dtype", "inplace", "declaration")
    _print_name = ("GLMM", "\\operatorname{GLMM}")

    def __init__(self, declaration: Declaration, name: str = "glmm", **kwargs: Any) -> None:
        self.declaration = declaration
        super().__init__(name=name, **kwargs)

    def rng_fn(self, rng: np.random.Generator, *args: Any) -> Array:  # type: ignore[override]
        values, size = [np.asarray(a) for a in args[1:-1]], args[-1]
        cores = self.ndims_params[1:]
        batch = () if size is None else tuple(np.asarray(size, int))
        values = [
            np.broadcast_to(v, batch + v.shape[v.ndim - core :])
            for v, core in zip(values, cores, strict=True)
        ]
        draws = [
            draw(self.declaration, int(rng.integers(0, 2**62)), [np.asarray(v[i]) for v in values])
            for i in np.ndindex(batch)
        ]
        return np.reshape(draws, (*batch, -1))


def _tag(declaration: Declaration) -> Any:
    """PyMC hands `logp` the parameters without the Op, so the first one carries the declaration.

    Its value keeps different declarations from being merged, and PyMC does not print a vector.
    """
    tag = pt.constant([declaration.digest, 0], dtype="int64", name=declaration.spec.method.name)
    tag.tag.declaration = declaration
    return tag


def glmm_variable(declaration: Declaration, tensors: Sequence[Any], dtype: str, size: Any) -> Any:
    tensors = [_tag(declaration), *tensors]
    axes = [",".join(f"d{i}_{k}" for k in range(t.ndim)) for i, t in enumerate(tensors)]
    rows = axes[1 + len(data_names(declaration.spec))]  # those of eta
    signature = ",".join(f"({a})" for a in axes) + f"->({rows})"
    op = GLMMRV(declaration, signature=signature, dtype=dtype)
    return op.make_node(shared_rng(), size, *tensors).default_output()


def with_method(rv: Any, method: Method) -> Any:
    """A new variable on the same tensors, which integrates by another method."""
    op, (rng, size, _, *tensors) = rv.owner.op, rv.owner.inputs
    declaration = op.declaration.with_method(method)
    other = GLMMRV(declaration, signature=op.signature, dtype=op.dtype)
    return other.make_node(rng, size, _tag(declaration), *tensors).outputs[1]
