"""The Op and the random variable under PyTensor's Numba linker: calls back into Python."""

import hashlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from pymc_laplace.core.marginal import Spec
from pymc_laplace.declaring.op import MarginalLikelihood
from pymc_laplace.declaring.variable import GLMMRV, draw

# Compiled code holds a pickle of the callback and its spec, so any change of source retires it.
_SOURCE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()


def _key(spec: Spec, *more: Any) -> str:
    """Of compiled code that calls back with this spec."""
    return hashlib.sha256(repr((_SOURCE, spec, *more)).encode()).hexdigest()


def _array(ndim: int, dtype: str = "float64") -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C")


@register_funcify_and_cache_key(MarginalLikelihood)
def _marginal_likelihood(op: MarginalLikelihood, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    results = numba.types.Tuple([_array(output.ndim) for output in node.outputs])

    def run(inputs: Any) -> Any:
        return op.run(inputs)

    @numba_njit
    def marginal_likelihood(*inputs: Any) -> Any:
        with numba.objmode(outputs=results):
            outputs = run(inputs)
        return outputs

    return marginal_likelihood, _key(op.spec, [output.ndim for output in node.outputs])


@numba_core_rv_funcify.register(GLMMRV)
def _draw(op: GLMMRV, node: Apply) -> tuple[Any, int]:
    declaration, dtype, result = op.declaration, op.dtype, _array(1, op.dtype)

    def run(seed: int, inputs: Any) -> Any:
        return draw(declaration, seed, [np.asarray(i) for i in inputs[1:]]).astype(dtype)

    @numba_njit
    def glmm(rng: Any, *inputs: Any) -> Any:
        seed = rng.integers(0, 2**62)
        with numba.objmode(y=result):
            y = run(seed, inputs)
        return y

    return glmm, int(_key(declaration.spec, dtype, declaration.digest), 16)
