"""The approximations of a result's fields as text, by which a stored result finds them again."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.priors.base import Prior

ATTRIBUTE = "approximations"  # of a group of draws


def record_of(marginals: Sequence[Marginal]) -> str:
    return json.dumps(
        {
            name: asdict(approximation)
            for marginal in marginals
            for name, approximation in zip(
                marginal.spec.names, marginal.approximations, strict=True
            )
            if approximation is not None
        }
    )


def as_recorded(marginals: Sequence[Marginal], record: str | None) -> tuple[Marginal, ...]:
    """From the declared ones. Before there were records, each field stayed as it was declared."""
    entries = json.loads(record or "{}")
    result = []
    for marginal in marginals:
        wanted = []
        effects = marginal.spec.names, marginal.layout.priors, marginal.approximations
        for name, prior, declared in zip(*effects, strict=True):
            if declared is not None and record is None:
                declared = replace(declared, extrapolates=False)
            elif declared is not None and name in entries:
                declared = _allowed(declared, _parsed(entries[name]), prior.base)
            wanted.append(declared)
        result.append(marginal.approximated(wanted))
    return tuple(result)


def _parsed(entry: dict[str, Any]) -> Approximation:
    parsed = Approximation(**entry)
    return replace(parsed, sides=tuple(parsed.sides), steps=tuple(parsed.steps))


def _allowed(declared: Approximation, recorded: Approximation, field: Prior) -> Approximation:
    """A record that this field cannot have given is of another model, which the caller finds."""
    if field.automatic:
        possible = declared.kind == "mesh" if recorded.kind == "mesh" else field.stationary
        possible = possible and len(recorded.sides) in (0, field.places.shape[1])
    else:
        possible = recorded.closeness == declared.closeness
    if recorded.kind == declared.kind == "vecchia":
        possible = possible and len(recorded.steps) == len(declared.steps)
    return recorded if possible else declared
