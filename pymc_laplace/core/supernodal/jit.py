"""How kernels are compiled, and the raw pointers that they index."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.integer[Any]]
Pointer: TypeAlias = Any


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if any cache folder is writable."""
    # These two flags let sums vectorise, and leave the rules for NaN and infinity alone.
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"},
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def _at(_: Any, base: Any, offset: Any) -> Any:
    """Point `offset` elements into a contiguous array, or past another pointer.

    Unlike a slice, a pointer costs no reference count and no test for a negative index. It does not
    keep its array alive, so point only into arrays that the Python caller holds.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


at: Any = intrinsic(_at)
