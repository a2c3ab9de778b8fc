"""`from_formula`."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.methods.base import Method
from pymc_laplace.declaring.distribution import add_glmm
from pymc_laplace.declaring.effects.field import Vecchia
from pymc_laplace.declaring.effects.spde import SPDE
from pymc_laplace.declaring.families.base import DeclaredFamily, check_family
from pymc_laplace.declaring.families.hurdle import Hurdle
from pymc_laplace.declaring.families.zero_inflated import ZeroInflated
from pymc_laplace.formulas import frames
from pymc_laplace.formulas.matrices import Scope
from pymc_laplace.formulas.model import Coding, FormulaModel
from pymc_laplace.formulas.predictors import LinearPredictor
from pymc_laplace.formulas.priors import Priors
from pymc_laplace.formulas.responses import Outcome, described, family_name, named_family, typical
from pymc_laplace.formulas.syntax import Code, parse
from pymc_laplace.formulas.terms import FUNCTIONS, Numbers
from pymc_laplace.tables.axes import storable
from pymc_laplace.tensors.probe import free_inputs

_log = logging.getLogger("pymc").getChild("laplace")
CERTAIN = 50.0  # log odds whose probability rounds to 1
_HURDLES = ("hurdle", "truncated")


def from_formula(
    formula: str,
    data: Any,
    family: str | DeclaredFamily = "normal",
    priors: Mapping[str, Any] | None = None,
    method: str | Method = "auto",
    *,
    zero: str | None = None,
    link: str | None = None,
    weights: str | None = None,
    context: Mapping[str, Any] | None = None,
) -> pm.Model:
    """A PyMC model with a `GLMM`, from a formula as in lme4 or glmmTMB.

    A formula is Python code, and is run. Never take one from someone whom you do not trust. The
    names of columns and their labels are never run.

    Parameters
    ----------
    formula
        Such as `"cases ~ age + C(sex) + offset(log(pop)) + (1 + age | village) + field(x, y)"`.
    data
        A DataFrame of pandas, GeoPandas or polars. Rows that lack a value which the formula needs
        are dropped, and counted.
    family
        A name, such as `"poisson"`, `"binomial"` or `"hurdle_gamma"`, or a family.
    priors
        By the names that the model prints: a `.dist()` of PyMC, or a number to hold fixed. The
        defaults are weak, and scaled to the data.
    method
        As in `GLMM`. `"laplace"` gives the numbers of lme4 and glmmTMB.
    zero
        A formula for the log odds of an extra zero, as glmmTMB's `ziformula`. Unless the family
        is a hurdle, it becomes zero-inflated.
    link
        For the binomial families: `"logit"`, `"probit"` or `"cloglog"`.
    weights
        The column that holds the `weights` of `GLMM`. Beside a binomial proportion, it holds the
        trials.
    context
        Objects and functions that the formula names, such as a map's `W`.

    Returns
    -------
    pymc.Model
        Printing it shows its priors. Its fit, and `pml.predict`, take a frame of new rows.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [0, 1, 7, 5, 2, 3], "herd": list("aabbcc")})
    >>> fit = pml.fit(pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson"))
    >>> list(fit.params)
    ['Intercept', 'herd_sd']
    """
    if not frames.is_frame(data):
        raise TypeError(f"`data` must be a DataFrame, not {type(data).__name__}.")
    if not isinstance(priors, Mapping | None) or not isinstance(weights, str | None):
        raise TypeError("`priors` must be a dict by name, and `weights` the name of a column.")
    scope = Scope(data.columns, {"SPDE": SPDE, "Vecchia": Vecchia, **(context or {})})
    left, right = parse(formula, scope.columns, FUNCTIONS)
    if left is None:
        raise ValueError(f"The formula needs a response, as in 'y ~ {formula.lstrip('~ ')}'.")
    kind, wrapper = family_name(family) if isinstance(family, str) else (None, None)
    outcome = Outcome(left, scope)
    parts = [LinearPredictor(right, scope), *_zero_part(zero, wrapper, scope)]
    needed = [*outcome.columns, *(name for own in parts for name in own.columns)]
    frame, notes = _complete(data, [*needed, *filter(None, [weights])], parts)

    outer = pm.Model.get_context(error_if_none=False)
    with FormulaModel(model=None) as model:
        own = Priors(model, priors or {})
        counts, foreign = None, list[str]()
        if not isinstance(family, str):
            _adopt(family, outer, own, link, outcome)
            kind, counts = described(family)
            foreign += family._presence[2] if family._presence else ()
        y, name = outcome.fit(frame, kind), own.name(outcome.code.label)
        if isinstance(family, str) and outcome.is_proportion(y, kind, weights, len(parts) > 1):
            y, weights = outcome.successes(y, Numbers(Code(f"`{weights}`"), scope), frame), None
        rows, trials = own.dimension("row", frame.index), None
        if outcome.trials is not None:
            trials = pm.Data(own.name("trials"), counts := outcome.trials.fit(frame), dims=rows)
        centre, own.unit = typical(kind, y, counts)
        eta, effects = parts[0].declare(frame, own, rows, centre)
        if isinstance(family, str):
            family = named_family(str(kind), y, trials, link, own)
        if len(parts) > 1:
            odds, extra = parts[1].declare(frame, own, rows, 0.0)
            hurdle = wrapper in _HURDLES
            family = Hurdle(family, -odds, extra) if hurdle else ZeroInflated(family, -odds)
        elif wrapper == "truncated":
            remedy = "To model them too, pass `zero`, such as zero='~ 1'."
            refuse_rows(y == 0, y, f"A truncated family has no zeros, but {name} does", remedy)
            family = Hurdle(family, CERTAIN)
        own.refuse_unused()
        w = None if weights is None else frame[weights].to_numpy()
        notes += [f"{name}: {outcome.note}"] if outcome.note else []
        title = formula + (
            "" if len(parts) == 1 else f", with zeros ~ {(zero or '1').lstrip('~ ')}"
        )
        counted = {} if trials is None else {trials.name: outcome.trials}
        coding = Coding(
            title, notes, own.lines, parts, counted, frame, foreign, frozenset(own.taken), None
        )
        add_glmm(name, family, eta, effects, method, w, y, rows, coding=coding)
    for note in notes:
        _log.info(note)
    return model


def _zero_part(zero: str | None, wrapper: str | None, scope: Scope) -> list[LinearPredictor]:
    """None for `~ 0`, as in glmmTMB."""
    needed = wrapper in ("hurdle", "zero_inflated")
    left, side = parse(str(int(needed)) if zero is None else zero, scope.columns, FUNCTIONS)
    part = LinearPredictor(side, scope, "zero_")
    if left is not None or (part.terms and wrapper not in _HURDLES):
        raise ValueError("`zero` takes no response, and effects only with a 'hurdle_' family.")
    if needed and part.is_empty:
        raise ValueError(f"zero={zero!r} leaves out the zeros, which a '{wrapper}_' family needs.")
    return [] if part.is_empty else [part]


def _complete(
    data: Any, names: list[str], parts: list[LinearPredictor]
) -> tuple[pd.DataFrame, list[str]]:
    """The rows without a missing value, under their labels, and a note of the others."""
    frame = frames.select(data, dict.fromkeys(names), "`data`")
    missing = frame.isna()
    kept, notes = np.flatnonzero(~missing.any(axis=1)), []
    if len(kept) < len(frame):
        counts = ", ".join(f"{name} {n:,}" for name, n in missing.sum().items() if n)
        notes.append(
            f"{len(frame) - len(kept):,} of {len(frame):,} rows were dropped for missing values: "
            + counts
        )
    if not len(kept):
        raise ValueError(f"`data` has no complete row. {''.join(notes)}")
    index = getattr(data, "index", None)
    labels = storable(index[kept]) if index is not None and index.is_unique else kept
    frame = frame.take(kept).set_axis(labels)
    terms, groups = (
        {n for own in parts for n in own.alone},
        {n for own in parts for n in own.groups},
    )
    for name, column in frame.items():
        for message in frames.misreadings(column, name in terms, name in groups):
            warn(message)
    return pd.DataFrame({name: frames.plain(frame[name]) for name in frame}, frame.index), notes


def _adopt(family: DeclaredFamily, outer: Any, priors: Priors, link: Any, outcome: Outcome) -> None:
    """Bring the variables behind the user's own family into the model."""
    check_family(family)
    if link is not None or outcome.trials is not None:
        raise ValueError("Give `family` by name to use `link`, or trials in the formula.")
    parts = getattr(family, "_families", [family])
    tensors = [t for own in (family, *parts) for t in own._inputs]
    if family._presence is not None:
        tensors += [
            family._presence[1],
            *(t for e in family._presence[2].values() for t in e._params),
        ]
    if outer is None and free_inputs(tensors):
        raise ValueError(
            "This family holds variables, so call from_formula within the `with pm.Model()` that "
            "declares them. Or give it by name, and its priors in `priors`."
        )
    behind, model = set(ancestors(tensors)), priors.model
    for name, v in outer.named_vars.items() if outer else ():
        if v in behind and v in outer.free_RVs:
            start = outer.rvs_to_initial_values.get(v)
            model.register_rv(
                v, priors.name(name), default_transform=outer.rvs_to_transforms[v], initval=start
            )
            priors.lines[name] = "~ yours"
        elif v in behind and v in outer.data_vars:
            priors.name(name)
            model.register_data_var(v)
