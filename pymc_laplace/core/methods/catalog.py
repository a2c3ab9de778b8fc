"""Methods by name, and which of them apply to a model."""

import numpy as np

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.methods.auto import Auto
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.methods.laplace2 import JOINED_CELLS, Laplace2
from pymc_laplace.core.methods.quadrature import Quadrature
from pymc_laplace.core.methods.separable import Separable
from pymc_laplace.core.solvers.choice import Solvers

NAMED: dict[str, Method] = {
    m.name: m for m in (Auto(), Laplace(), Laplace2(), EP(), ELA(), Quadrature())
}
OTHERS: dict[str, Method] = {
    "pml.Laplace2(cubic='diagonal')": Laplace2("diagonal"),
    "pml.EP(corrected=True)": EP(corrected=True),
    "pml.Separable()": Separable(),
}
PAIRS_PER_ROW = 100  # of the second order, that cost as much as the nodes and sweeps of EP


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED:
        return NAMED[method]
    raise ValueError(
        f"Unknown method {method!r}. Choose one of {list(NAMED)}, or an instance of "
        "pml.Laplace2, pml.Separable, pml.EP, pml.ELA or pml.Quadrature."
    )


def spelling(method: Method) -> str:
    """How a user writes this method."""
    return repr(method.name) if NAMED.get(method.name) == method else f"pml.{method!r}"


def refusal(method: Method, layout: CellLayout, family: Family) -> str | None:
    """Why the method does not apply, if it does not."""
    if layout.predictors > 1 and not method.couples:
        return "it treats one predictor of a row at a time, and here several have effects"
    if method.derivatives > family.smoothness:
        return (
            f"it needs {method.derivatives} continuous derivatives of the log-density, and the "
            f"family's has {family.smoothness}"
        )
    return method.unsupported_reason(layout)


def require(method: Method, layout: CellLayout, family: Family) -> None:
    """Refuse a method that does not apply, and name those that do."""
    reason = refusal(method, layout, family)
    if reason is None:
        return
    candidates = {repr(name): m for name, m in NAMED.items()} | OTHERS
    apply = [name for name, m in candidates.items() if refusal(m, layout, family) is None]
    raise ValueError(
        f"The method {spelling(method)} does not apply to this model: {reason}. "
        f"These methods do apply: {', '.join(apply)}."
    )


def references(method: Method, solvers: Solvers, family: Family, reml: bool) -> list[Method]:
    """More accurate methods by which to check this one: the best first, and then its stand-ins."""
    layout = solvers.layout
    if not layout.structures or (family.gaussian and method.rank >= Laplace.rank):
        return []
    ep_is_exact = layout.block_sizes.max() == 1 and not reml
    groups = Quadrature().unsupported_reason(layout) is None
    candidates = [
        (Quadrature(), groups and not ep_is_exact and method.rank < EP().rank),
        (EP(), method.rank < EP().rank or (ep_is_exact and method.refined(layout))),
        (Quadrature(), groups and ep_is_exact and method.rank < EP().rank),
        (EP(corrected=True), not ep_is_exact and EP().rank <= method.rank < Quadrature.rank),
        (Laplace2(), method.rank < Laplace2().rank and _affordable(solvers)),
        (ELA(), method.rank < EP().rank),
        (method.refined(layout), True),
    ]
    suitable = [other for other, suits in candidates if other and suits]
    return [other for other in suitable if refusal(other, layout, family) is None]


def _affordable(solvers: Solvers) -> bool:
    return float(np.linalg.norm(solvers.layout.block_sizes)) <= max(
        JOINED_CELLS, solvers.dense_size
    )


def cheaper_than_ep(solvers: Solvers, family: Family, reml: bool) -> Method | None:
    """The second order pays for each pair of coupled cells, and REML couples them all."""
    layout = solvers.layout
    pairs = layout.cells**2 if reml else layout.block_sizes @ layout.block_sizes
    cheap = solvers.prefers_dense or pairs <= PAIRS_PER_ROW * layout.rows
    return Laplace2() if cheap and refusal(Laplace2(), layout, family) is None else None
