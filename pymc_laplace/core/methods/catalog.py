"""Methods by name, and which of them apply to a model."""

from __future__ import annotations

from pymc_laplace.core.layout import Layout
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.methods.laplace2 import Laplace2
from pymc_laplace.core.methods.quadrature import Quadrature
from pymc_laplace.core.methods.separable import Separable

NAMED: dict[str, Method] = {m.name: m for m in (Laplace(), Laplace2(), ELA(), Quadrature())}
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


def require(method: Method, layout: Layout) -> None:
    """Refuse a method that does not apply, and name those that do."""
    reason = method.obstacle(layout)
    if reason is None:
        return
    candidates = {repr(name): m for name, m in NAMED.items()} | OTHERS
    apply = [name for name, m in candidates.items() if m.obstacle(layout) is None]
    raise ValueError(
        f"The method {spelling(method)} does not apply to this model: {reason}. "
        f"These methods do apply: {', '.join(apply)}."
    )
