"""Methods by name, and which of them apply to a model."""

from typing import Any

import numpy as np

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.methods.laplace2 import JOINED_CELLS, Laplace2
from pymc_laplace.core.methods.quadrature import Quadrature
from pymc_laplace.core.methods.separable import Separable
from pymc_laplace.core.solvers.choice import Solvers

NAMED: dict[str, Method] = {m.name: m for m in (Laplace(), Laplace2(), EP(), ELA(), Quadrature())}
OTHERS: dict[str, Method] = {
    "pml.Laplace2(cubic='diagonal')": Laplace2("diagonal"),
    "pml.Separable()": Separable(),
}


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED:
        return NAMED[method]
    raise ValueError(
        f"Unknown method {method!r}. Choose one of {list(NAMED)}, or an instance of "
        "pml.Laplace2, pml.Separable, pml.ELA or pml.Quadrature."
    )


def spelling(method: Method) -> str:
    """How a user writes this method."""
    return repr(method.name) if NAMED.get(method.name) == method else f"pml.{method!r}"


def require(method: Method, layout: CellLayout) -> None:
    """Refuse a method that does not apply, and name those that do."""
    reason = method.unsupported_reason(layout)
    if reason is None:
        return
    candidates = {repr(name): m for name, m in NAMED.items()} | OTHERS
    apply = [name for name, m in candidates.items() if m.unsupported_reason(layout) is None]
    raise ValueError(
        f"The method {spelling(method)} does not apply to this model: {reason}. "
        f"These methods do apply: {', '.join(apply)}."
    )


def more_accurate(method: Method, solvers: Solvers, gaussian: bool) -> Method | None:
    """The method by which to check this one, or None if it is exact. It should cost about a fit."""
    layout, diagonal = solvers.layout, Laplace2("diagonal")
    if not layout.structures or (gaussian and method.rank >= Laplace.rank):
        return None
    affordable = np.linalg.norm(layout.block_sizes) <= max(JOINED_CELLS, solvers.dense_size)
    candidates: list[tuple[Method, Any]] = [
        (Quadrature(), Quadrature().unsupported_reason(layout) is None),
        (ELA(), method.rank >= Laplace2().rank),
        (Laplace2(), affordable),
        (diagonal, method.rank < diagonal.rank and diagonal.caution(layout) is None),
    ]
    best = next((other for other, suits in candidates if suits), ELA(200))
    return best if best.rank > method.rank else method.refined(layout)
