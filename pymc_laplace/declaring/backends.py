"""Tell PyTensor's Numba and JAX back ends about our Ops, but only once one of them is in use.

Importing the Numba back end takes longer than most fits. Every compilation for a back end runs
the rewrites that are tagged with its name, so a rewrite that changes nothing is the hook.
"""

import sys
from importlib import import_module

from pytensor.compile import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter


class _Register(GraphRewriter):
    def __init__(self, backend: str) -> None:
        super().__init__()
        self.backend = backend

    def apply(self, fgraph: FunctionGraph) -> None:
        import_module(f"pymc_laplace.declaring.{self.backend}_backend")


def register_loaded() -> None:
    """Register now where a rewrite will not run."""
    if "pytensor.link.numba.linker" in sys.modules:
        import_module("pymc_laplace.declaring.numba_backend")


for _backend in ("numba", "jax"):
    optdb.register(f"pymc_laplace_{_backend}", _Register(_backend), _backend, position=0)
