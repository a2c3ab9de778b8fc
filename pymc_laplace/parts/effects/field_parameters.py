"""The variables of a formula's field: its range, which fields may share, its stretch and `nu`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.types import Array, Value
from pymc_laplace.declaring.effect_readers import Term

UNLIKE = 100.0  # times as wide as another field's sites, which suggests other units


def declare_range(term: Term, sites: Array, anisotropy: Any, shared: Any) -> tuple[Value, Value]:
    """`ls`, and the stretch or None. They take the name that is `shared`, or else the term's."""
    if not isinstance(anisotropy, bool | np.bool_):
        raise ValueError(f"`anisotropy` must be True or False, not {anisotropy!r}.")
    if not (shared is None or (isinstance(shared, str) and shared)):
        raise ValueError(
            f"`range` must be a name that fields share, such as range='r', not {shared!r}. To hold "
            f"a range fixed, pass priors={{'{term.name}_ls': value}}."
        )
    term, known = replace(term, name=shared or term.name), term.priors.ranges
    width = float(np.linalg.norm(np.ptp(sites, axis=0))) or 1.0
    if term.name not in known:
        ls = term.parameter("ls", pm.LogNormal, np.log(width / 10), 1.2)
        known[term.name] = ls, _declare_stretch(term, ls) if anisotropy else None, width
    ls, stretch, first = known[term.name]
    if max(width / first, first / width) > UNLIKE:
        raise ValueError(
            f"The fields that share the range {term.name!r} span {first:.3g} and {width:.3g}, so "
            "their units seem to differ. Give them the same coordinates."
        )
    if anisotropy == (stretch is None):
        raise ValueError(
            f"The fields that share the range {term.name!r} must all have anisotropy=True, or none."
        )
    return ls, stretch


def _declare_stretch(term: Term, ls: Value) -> Value:
    """It reports the ranges along the two axes too, and the angle of the longer."""
    priors = term.priors
    stretch = priors.declare(f"{term.name}_stretch", pm.Normal, 0, 1, labels=["cos", "sin"])
    root = pt.exp(pt.sqrt((stretch**2).sum()) / 2)  # of the ratio of the ranges
    angle = pt.arctan2(stretch[1], stretch[0]) / 2
    for name, value in (("ls_major", ls * root), ("ls_minor", ls / root), ("angle", angle)):
        pm.Deterministic(priors.name(f"{term.name}_{name}"), value)
    return stretch


def declare_nu(term: Term, nu: Any) -> Value:
    if not isinstance(nu, str | None):
        return nu
    if nu != "estimate":
        raise ValueError(f"`nu` must be a positive number or 'estimate', not {nu!r}.")
    return term.parameter("nu", pm.LogNormal, 0, 0.7)
