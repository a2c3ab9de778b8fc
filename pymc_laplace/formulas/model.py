"""The model of a formula."""

from typing import Any

import pymc as pm

from pymc_laplace.declaring.observed import coding_of


class FormulaModel(pm.Model):
    """An ordinary model, which prints its formula and its priors."""

    def __repr__(self) -> str:
        if (own := coding_of(self)) is None:
            return super().__repr__()
        width = max(map(len, own.priors), default=0)
        effects = (
            ", ".join(dict.fromkeys(key.owner for key in own.readers if key.kind == "effect"))
            or "none"
        )
        lines = [
            own.title,
            *own.notes,
            f"effects: {effects}",
            "",
            "priors, which an ML fit ignores:",
        ]
        lines += [f"  {name:{width}} {line}" for name, line in own.priors.items()]
        return "\n".join([*lines, *own.remarks])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
