"""The Op and the random variable under PyTensor's Numba linker: calls back into Python."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

# Compiled code holds a pickle of the callback and its Op, so any change of source retires it.
_SOURCE = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()


def _key(op: Any, *more: object) -> str:
    """Of compiled code that calls this Op back."""
    return hashlib.sha256(repr((_SOURCE, op.key, *more)).encode()).hexdigest()


def _array(ndim: int, dtype: str = "float64") -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C")


def _run(op: Any, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    results = numba.types.Tuple([_array(output.ndim) for output in node.outputs])

    def run(inputs: Any) -> Any:
        return op.run(inputs)

    @numba_njit
    def marginal_likelihood(*inputs: Any) -> Any:
        with numba.objmode(outputs=results):
            outputs = run(inputs)
        return outputs

    return marginal_likelihood, _key(op, [output.ndim for output in node.outputs])


def _draw(op: Any, node: Apply) -> tuple[Any, int]:
    result = _array(1, op.dtype)

    def run(seed: int, inputs: Any) -> Any:
        return op.draw(seed, inputs).astype(op.dtype)

    @numba_njit
    def glmm(rng: Any, *inputs: Any) -> Any:
        seed = rng.integers(0, 2**62)
        with numba.objmode(y=result):
            y = run(seed, inputs)
        return y

    return glmm, int(_key(op, op.dtype), 16)


def register(ops: Iterable[type]) -> None:
    for op in ops:
        if hasattr(op, "draw"):
            numba_core_rv_funcify.register(op, _draw)
        else:
            register_funcify_and_cache_key(op)(_run)
