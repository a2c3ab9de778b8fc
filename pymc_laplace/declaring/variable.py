"""The random variable behind `GLMM`, and its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import pymc as pm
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
from pymc_laplace.declaring.record import Earlier, Record
from pymc_laplace.declaring.submodels import Submodel, members_of


@lru_cache(maxsize=4)  # predictive sampling draws from the same design thousands of times
def _structures(spec: Spec, rows: int, effects: tuple[Frozen, ...]) -> tuple[Structure, ...]:
    declared = spec.build(tuple(tuple(thaw(data)) for data in effects), np.ones(rows, bool))
    priors = settled([structure.prior for structure in declared])
    return tuple(Structure(p, s.design) for p, s in zip(priors, declared, strict=True))


def _draw(submodel: Submodel, rng: np.random.Generator, seeds: Mapping[str, Any]) -> Array:
    rows, family = len(submodel.eta), submodel.family
    structures = _structures(submodel.spec, rows, tuple(map(freeze, submodel.data.effects)))
    for name, values in zip(family.data_names, family.data, strict=True):
        check_length(name, values, rows)
    streams = (
        np.random.default_rng(int(seeds[effect.shared.token])) if effect.shared else rng
        for effect in submodel.effects.values()
    )
    with blas_threads(large=False):
        shape = family.predictors, 1, rows
        first, *others = draw_effects(structures, submodel.parameters.effects, streams, shape)[:, 0]
    return family.shifted(others).draw(submodel.eta + first, rng)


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
        record = self.record.filled(values)
        tokens = (effect.shared.token for effect in record.effects.values() if effect.shared)
        seeds = record.seeds or {token: rng.integers(2**62) for token in tokens}
        return np.asarray(prod(_draw(Submodel((m,)), rng, seeds) for m in members_of(record)))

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


def is_glmm(rv: TensorVariable) -> bool:
    return isinstance(rv.owner.op, GLMMRV)


def record_of(rv: TensorVariable) -> Record:
    """With the tensors that the variable has now, and apart from any earlier GLMMs."""
    _, *tensors = rv.owner.op.dist_params(rv.owner)
    return replace(rv.owner.op.record.filled(tensors), earlier=())


def tied_to_earlier(record: Record, model: pm.Model) -> Record:
    """With the model's GLMMs that its shared effects lead to, directly or through others."""
    variables = (v for v in model.named_vars.values() if v in model.basic_RVs)
    records = {rv: record_of(rv) for rv in variables if is_glmm(rv)} if record.seeds else {}
    tokens = set(record.seeds)
    for _ in records:
        tokens.update(*(r.seeds for r in records.values() if tokens & r.seeds.keys()))
    tied = {rv: other for rv, other in records.items() if tokens & other.seeds.keys()}
    for rv, other in tied.items():
        if other.method != record.method:
            raise ValueError(
                f"GLMMs that share an effect are one integral, and so need one method. {rv.name!r} "
                f"has {other.method.name!r}, and this one {record.method.name!r}."
            )
    earlier = (Earlier(replace(other, seeds={}), rv) for rv, other in tied.items())
    return replace(record, earlier=tuple(earlier))
