"""SciPy's BLAS and LAPACK, callable from kernels with the reference argument lists.

A kernel that holds an address cannot be cached, so each routine is linked by a symbol's name.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LEFT, RIGHT, LOWER, PLAIN, TRANSPOSED, NON_UNIT = b"LRLNTN"


def _routine(library: str, name: str) -> Any:
    """Bind a routine. It takes one tuple of arguments and returns the last, LAPACK's `info`."""
    symbol = f"pymc_laplace_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.{library}", name))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Fortran takes scalars by reference. Numba's platforms are little-endian, so one 64-bit
        # slot reads correctly as a character and as an integer of either width.
        slots = [
            value if isinstance(kind, types.CPointer) else cgutils.alloca_once_value(builder, value)
            for kind, value in zip(
                signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True
            )
        ]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(slots))
        function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t) for slot in slots])
        return builder.load(slots[-1])

    def call(_: Any, arguments: Any) -> Any:
        return types.int64(arguments), generate

    call.__name__ = name
    return intrinsic(call)


dgemm = _routine("cython_blas", "dgemm")
dsymm = _routine("cython_blas", "dsymm")
dsyrk = _routine("cython_blas", "dsyrk")
dsyr2k = _routine("cython_blas", "dsyr2k")
dtrmm = _routine("cython_blas", "dtrmm")
dtrsm = _routine("cython_blas", "dtrsm")
dpotrf = _routine("cython_lapack", "dpotrf")
dtrtri = _routine("cython_lapack", "dtrtri")
dlauum = _routine("cython_lapack", "dlauum")
