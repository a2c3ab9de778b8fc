"""What a prediction is of, in the words that label a figure."""

from typing import Any

import numpy as np

from pymc_laplace.core.families.base import Family
from pymc_laplace.prediction.points import Points

ON_LINK = {"logit": "log odds", "cloglog": "log hazard"}
OF_PROBABILITIES = ("logit", "probit", "cloglog")


def span(values: Any) -> dict[str, list[float]]:
    """The attribute by which `attributes` sees that the values were transformed."""
    finite = np.asarray(values)[np.isfinite(values)]
    return {"span": [float(finite.min()), float(finite.max())]} if finite.size else {}


def attributes(table: Any) -> dict[str, Any]:
    """pandas and xarray keep them through arithmetic, after which they name another quantity."""
    attrs = dict(getattr(table, "attrs", {}))
    if "span" in attrs and (name := next((n for n in ("mean", "estimate") if n in table), None)):
        (low, high), values = attrs["span"], np.asarray(table[name], float)
        slack = 0.05 * (high - low)  # for rounding
        if np.any((values < low - slack) | (values > high + slack)):
            return {key: value for key, value in attrs.items() if key not in ("quantity", "centre")}
    return attrs


def quantity(points: Points) -> dict[str, Any]:
    """The attributes `quantity`, and `centre` if one value stands for no effect."""
    target, family, name = points.target, points.form, points.glmm.name
    if target.effects_only:
        return of_effects(family, name, target.scale == "response")
    if target.part == "psi":
        form = points.glmm.record.form
        event = form.subject(name, "logit_psi")
        measure = ON_LINK[family.link_name] if target.scale == "link" else "probability"
        return {"quantity": f"{measure} of {event}"}
    if target.part not in (None, "family"):
        scale = f" ({_scale(family)})" if target.scale == "link" else ""
        return {"quantity": f"{target.part} of {name}{scale}"}
    if target.scale == "link":
        words = f"predictor of {name} ({_scale(family)})"
    elif target.scale == "observation":
        words = f"predicted {name}"
    elif points.categories or (
        family.link_name in OF_PROBABILITIES and family.whole and family.innermost is family
    ):
        words = f"probability of {name}"
    elif "area" in family.data_names:
        words = "intensity"
    else:
        words = f"expected {name}"
    return {"quantity": f"{words}, without extra zeros" if target.part == "family" else words}


def of_effects(family: Family, name: str, response: bool) -> dict[str, Any]:
    """The same for the effects alone, on the link scale or through the inverse link."""
    if not response or family.link_name == "identity":
        return {"quantity": f"effect on {name} ({_scale(family)})", "centre": 0.0}
    if family.link_name == "log":
        return {"quantity": "relative risk" if family.whole else f"relative {name}", "centre": 1.0}
    return {"quantity": f"inverse {family.link_name} of the effect on {name}"}


def ratio_name(family: Family) -> str:
    """Of the exponential of an effect."""
    if family.link_name == "log" and family.whole:
        return "rate ratio"
    if _lowers_hazard(family):
        return "inverse hazard ratio"
    return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(family.link_name, "ratio")


def _lowers_hazard(family: Family) -> bool:
    """The predictor is taken from the cutpoints, so a higher one makes a low rank less likely."""
    return family.link_name == "cloglog" and bool(family.categories)


def _scale(family: Family) -> str:
    link = family.link_name
    if _lowers_hazard(family):
        return "minus log hazard scale"
    return "its own units" if link == "identity" else f"{ON_LINK.get(link, link or 'link')} scale"
