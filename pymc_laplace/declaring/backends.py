"""Tell PyTensor's Numba and JAX back ends about our Ops, but only once one of them is in use.

Importing the Numba back end takes longer than most fits. Every compilation for a back end runs
the rewrites that are tagged with its name, so a rewrite that changes nothing is the hook.
"""

import sys
from collections.abc import Callable
from typing import TypeVar

from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

OpClass = TypeVar("OpClass", bound=type)
_OPS: list[type] = []


def called_back(op: OpClass) -> OpClass:
    """Marks an Op whose compiled form calls its method `run`, or `draw` if it is random."""
    _OPS.append(op)
    return op


def _register_numba() -> None:
    from pymc_laplace.declaring.numba_backend import register

    register(_OPS)


def _register_jax() -> None:
    from pymc_laplace.declaring.jax_backend import register

    register(_OPS)


def register_loaded() -> None:
    """Register now where a rewrite will not run."""
    if "pytensor.link.numba.linker" in sys.modules:
        _register_numba()


class _Hook(GraphRewriter):
    def __init__(self, register: Callable[[], None]) -> None:
        super().__init__()
        self.register = register

    def apply(self, fgraph: FunctionGraph) -> None:
        self.register()


optdb.register("pymc_laplace_numba", _Hook(_register_numba), "numba", position=0)
optdb.register("pymc_laplace_jax", _Hook(_register_jax), "jax", position=0)
