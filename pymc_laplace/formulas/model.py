"""The model of a formula."""

from typing import Any

import pymc as pm

from pymc_laplace.declaring.observed import coding_of


class FormulaModel(pm.Model):
    """An ordinary model, which prints its formula and its priors."""

    def __repr__(self) -> str:
        if (coding := coding_of(self)) is None:
            return super().__repr__()
        width = max(map(len, coding.priors), default=0)
        effects = dict.fromkeys(key.owner for key in coding.readers if key.kind == "effect")
        lines = [
            coding.title,
            *coding.notes,
            f"effects: {', '.join(effects) or 'none'}",
            "",
            "priors, which an ML fit ignores:",
            *(f"  {name:{width}} {line}" for name, line in coding.priors.items()),
            *coding.remarks,
        ]
        return "\n".join(lines)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
