"""The effects of a formula. Each declares itself on the data, and places itself at new rows."""

from collections.abc import Callable, Iterator

from pymc_laplace.formulas.columns import Groups
from pymc_laplace.formulas.effects.base import CallTerm, FormulaEffect
from pymc_laplace.formulas.effects.groups import GroupTerm
from pymc_laplace.formulas.effects.lines import SeriesTerm, SmoothTerm, WalkTerm
from pymc_laplace.formulas.effects.places import FieldTerm, MapTerm
from pymc_laplace.formulas.matrices import factors
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Bar, Code, bar

CALLS: dict[str, Callable[[Code, Scope], CallTerm]] = {
    "field": FieldTerm,
    **dict.fromkeys(("bym2", "icar", "car"), MapTerm),
    "ar1": SeriesTerm,
    "rw": WalkTerm,
    "s": SmoothTerm,
}
FUNCTIONS = (*CALLS, "diag", "us", "offset")


def effects_of(term: Bar | Code, scope: Scope) -> Iterator[FormulaEffect]:
    """`a/b` gives two. glmmTMB's `diag`, `us` and `ar1` may hold a bar."""
    if isinstance(term, Code):
        inner = bar(term.text.partition("(")[2].rpartition(")")[0]) if "|" in term.text else None
        if inner and term.function in ("diag", "us"):
            term = Bar(inner.left, inner.right, term.function == "us")
        elif inner or term.function not in CALLS:
            raise ValueError(
                f"{term.label} cannot be read. Write a series as ar1(time, by=group), with whole "
                "numbers for the times, and coefficients as (1 + x | group)."
            )
        else:
            yield CALLS[str(term.function)](term, scope)
            return
    if not (groups := factors(term.right)):
        raise ValueError(f"({term.left} | {term.right}) names no group.")
    yield from (GroupTerm(term, Groups(own, scope), scope) for own in groups)
