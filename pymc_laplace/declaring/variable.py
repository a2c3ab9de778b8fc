"""The random variable behind `GLMM`, and its draws."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.compat import shared_rng
from pymc_laplace.core.approximations import settled
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.likelihood import check_length
from pymc_laplace.core.marginal import Spec
from pymc_laplace.core.simulate import draw_effects
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Frozen, freeze, thaw
from pymc_laplace.declaring import backends
from pymc_laplace.declaring.record import Record, Submodel


@lru_cache(maxsize=4)  # predictive sampling draws from the same design thousands of times
def _structures(spec: Spec, rows: int, effects: tuple[Frozen, ...]) -> tuple[Structure, ...]:
    declared = spec.build(tuple(tuple(thaw(data)) for data in effects), np.ones(rows, bool))
    priors = settled([structure.prior for structure in declared])
    return tuple(Structure(p, s.design) for p, s in zip(priors, declared, strict=True))


def _draw(submodel: Submodel, rng: np.random.Generator) -> Array:
    rows, family = len(submodel.eta), submodel.family
    structures = _structures(submodel.spec, rows, tuple(map(freeze, submodel.data.effects)))
    for name, values in zip(family.data_names, family.data, strict=True):
        check_length(name, values, rows)
    with blas_threads(large=False):
        effects = draw_effects(structures, submodel.parameters.effects, rng, (1, rows))
    return family.draw(submodel.eta + effects[0], rng)


@backends.called_back
class GLMMRV(RandomVariable):
    """Its parameters are a tag, and then the values of its record."""

    __props__ = ("name", "signature", "dtype", "inplace", "record")
    _print_name = ("GLMM", "\\operatorname{GLMM}")

    def __init__(self, record: Record, name: str = "glmm", **kwargs: Any) -> None:
        self.record = record
        super().__init__(name=name, **kwargs)

    @property
    def key(self) -> int:
        return self.record.digest

    def draw(self, seed: int, inputs: Sequence[Any]) -> Array:
        """One draw of the responses, with new effects."""
        rng, (_, *values) = np.random.default_rng(seed), map(np.asarray, inputs)
        draws = (_draw(submodel, rng) for submodel in self.record.filled(values).submodels())
        return np.asarray(prod(draws))

    def rng_fn(self, rng: np.random.Generator, *args: Any) -> Array:  # type: ignore[override]
        *inputs, size = args
        batch = () if size is None else tuple(np.asarray(size, int))
        inputs = [
            np.broadcast_to(v, batch + np.shape(v)[np.ndim(v) - core :])
            for v, core in zip(inputs, self.ndims_params, strict=True)
        ]
        draws = [
            self.draw(int(rng.integers(0, 2**62)), [v[i] for v in inputs])
            for i in np.ndindex(batch)
        ]
        return np.reshape(draws, (*batch, -1))


def _tag(record: Record) -> TensorVariable:
    """PyMC hands `logp` the parameters without the Op, so the first one carries the record.

    Its value keeps different records from being merged, and PyMC does not print a vector.
    """
    tag = pt.constant([record.digest, 0], dtype="int64", name=record.method.name)
    tag.tag.record = record
    return tag


def glmm_variable(record: Record, dtype: str, size: Any = None, rng: Any = None) -> TensorVariable:
    """From a record with tensors."""
    bare = record.mapped(lambda _: None)
    tensors = [_tag(bare), *record.values()]
    axes = [",".join(f"d{i}_{k}" for k in range(t.ndim)) for i, t in enumerate(tensors)]
    rows = record.filled(axes[1:]).predictors["eta"].fixed
    signature = ",".join(f"({a})" for a in axes) + f"->({rows})"
    op = GLMMRV(bare, signature=signature, dtype=dtype)
    rng = shared_rng() if rng is None else rng
    if size is not None:
        return op.make_node(rng, size, *tensors).default_output()
    # The same node as that, which would take milliseconds to find the shape.
    responses = pt.TensorType(dtype, record.predictors["eta"].fixed.type.shape)
    return Apply(op, [rng, NoneConst, *tensors], [rng.type(), responses()]).default_output()


def record_of(rv: TensorVariable) -> Record:
    """With the tensors that the variable has now."""
    _, *tensors = rv.owner.op.dist_params(rv.owner)
    return rv.owner.op.record.filled(tensors)
