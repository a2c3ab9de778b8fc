"""`from_formula`."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Coding, Input, Reader
from pymc_laplace.declaring.distribution import add_glmm
from pymc_laplace.declaring.family import DeclaredFamily
from pymc_laplace.declaring.observed import coding_of
from pymc_laplace.formulas import frames
from pymc_laplace.formulas.columns import Numbers
from pymc_laplace.formulas.effects import FUNCTIONS
from pymc_laplace.formulas.model import FormulaModel
from pymc_laplace.formulas.own_families import adopted
from pymc_laplace.formulas.predictors import LinearPredictor
from pymc_laplace.formulas.priors import Priors
from pymc_laplace.formulas.responses import Outcome, described, family_name, named_family, typical
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code, parse
from pymc_laplace.formulas.text import misreadings
from pymc_laplace.parts.effects.field import Vecchia
from pymc_laplace.parts.effects.spde import SPDE
from pymc_laplace.parts.families.hurdle import Hurdle
from pymc_laplace.parts.families.zero_inflated import ZeroInflated
from pymc_laplace.tables.axes import storable
from pymc_laplace.tables.frames import as_frame, from_dict, is_categorical, to_pandas

_log = logging.getLogger("pymc").getChild("laplace")
CERTAIN = 50.0  # log odds whose probability rounds to 1
_HURDLES = ("hurdle", "truncated")
_POSITIVE = ("gamma", "lognormal", "beta")  # whose zeros can only come from a hurdle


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
        A frame of pandas, GeoPandas, polars, Arrow or any other library that Narwhals reads, or a
        dict of columns. Rows that lack a value which the formula needs are dropped, and counted.
    family
        A name, such as `"poisson"`, `"binomial"` or `"hurdle_gamma"`, or a family.
    priors
        By the names that the model prints: a `.dist()` of PyMC, or a number to hold fixed. The
        defaults are weak, and scaled to the data.
    method
        As in `GLMM`. `"laplace"` gives the numbers of glmmTMB, and under a canonical link of lme4.
    zero
        A formula for the log odds of an extra zero, as glmmTMB's `ziformula`. A family of
        counts becomes zero-inflated, and `"gamma"`, `"lognormal"` and `"beta"` become hurdles.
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
    if (frame := as_frame(from_dict(data) if isinstance(data, Mapping) else data)) is None:
        raise TypeError(f"`data` must be a DataFrame, not {type(data).__name__}.")
    if not isinstance(priors, Mapping | None) or not isinstance(weights, str | None):
        raise TypeError("`priors` must be a dict by name, and `weights` the name of a column.")
    outer = pm.Model.get_context(error_if_none=False)
    objects = {"SPDE": SPDE, "Vecchia": Vecchia, **(context or {})}
    call = Call(
        formula, frame, family, dict(priors or {}), method, zero, link, weights, objects, outer
    )
    model = call.declare(legacy=False)
    for note in getattr(coding_of(model), "notes", ()):
        _log.info(note)
    return model


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments of `from_formula`, and the model within which it was called."""

    formula: str
    data: Any
    family: str | DeclaredFamily
    priors: dict[str, Any]
    method: str | Method
    zero: str | None
    link: str | None
    weights: str | None
    context: dict[str, Any]
    outer: pm.Model | None

    def declare(self, legacy: bool) -> FormulaModel:
        scope, family, weights = (
            Scope(self.data.columns, self.context, legacy),
            self.family,
            self.weights,
        )
        left, right = parse(self.formula, scope.columns, FUNCTIONS, legacy)
        if left is None:
            raise ValueError(
                f"The formula needs a response, as in 'y ~ {self.formula.lstrip('~ ')}'."
            )
        kind, wrapper = family_name(family) if isinstance(family, str) else (None, None)
        hurdle = wrapper in _HURDLES or kind in _POSITIVE
        outcome = Outcome(left, scope)
        parts = [
            LinearPredictor(right, scope, "eta"),
            *_zero_part(self.zero, wrapper, hurdle, scope),
        ]
        if not legacy and outcome.code.name in {name for part in parts for name in part.alone} - {
            None
        }:
            raise ValueError(f"The response {outcome.code.label} is a term of the formula too.")
        needed = [*outcome.columns, *(name for part in parts for name in part.columns)]
        needed = list(dict.fromkeys([*needed, *filter(None, [weights])]))
        frames.check_columns(self.data, needed, "`data`")
        table = self.data[needed]
        frame, kept, notes = _complete(table, scope)
        if not legacy:
            _check_text(frame, table, parts)

        with FormulaModel(model=None) as model:
            priors = Priors(model, self.priors)
            counts = None
            if not isinstance(family, str):
                if self.link is not None or outcome.trials is not None:
                    raise ValueError(
                        "Give `family` by name to use `link`, or trials in the formula."
                    )
                family = adopted(family, self.outer, priors, table, kept)
                kind, counts = described(family)
                hurdle = kind in _POSITIVE
            y, name = outcome.fit(frame, kind), priors.name(outcome.code.label)
            if isinstance(family, str) and outcome.is_proportion(y, kind, weights, len(parts) > 1):
                y, weights = outcome.successes(y, Numbers(Code(f"`{weights}`"), scope), frame), None
            rows, trials = priors.dimension("row", frame.index), None
            if outcome.trials is not None:
                counts = outcome.trials.fit(frame)
                trials = pm.Data(priors.name("trials"), counts, dims=rows)
            centre, priors.unit = typical(kind, y, counts)
            main = parts[0].declare(frame, priors, rows, centre)
            declared = {"eta": main}
            if kind == "ordered_logistic":
                family, y = outcome.ranked(family, y, main.average, priors, self.link)
            elif isinstance(family, str):
                family = named_family(str(kind), y, trials, self.link, priors)
            assert not isinstance(family, str)
            if len(parts) > 1:
                priors.unit = priors.unit if legacy else 1.0  # of log odds
                zero = declared["logit_psi"] = parts[1].declare(frame, priors, rows, 0.0)
                family = (
                    Hurdle(family, zero.eta, zero.effects)
                    if hurdle
                    else ZeroInflated(family, zero.eta)
                )
            elif wrapper == "truncated":
                remedy = "To model them too, pass `zero`, such as zero='~ 1'."
                refuse_rows(y == 0, y, f"A truncated family has no zeros, but {name} does", remedy)
                family = Hurdle(family, CERTAIN)
            priors.refuse_unused()
            readers = {key: r for p in declared.values() for key, r in p.readers.items()}
            containers = {key: c for p in declared.values() for key, c in p.containers.items()}
            if trials is not None and outcome.trials is not None:
                key = Input("family", "", "n")
                readers[key], containers[key] = (
                    Reader(outcome.trials.columns, outcome.trials),
                    trials.name,
                )
            coding = Coding(
                title=self.formula
                + f", with zeros ~ {(self.zero or '1').lstrip('~ ')}" * (len(parts) > 1),
                notes=[
                    *notes,
                    *([f"{name}: {outcome.note}"] if outcome.note else []),
                    *priors.notes,
                ],
                priors=priors.lines,
                remarks=sorted(priors.remarks),
                readers=readers,
                containers=containers,
                frame=frame,
                factors=frozenset(name for part in parts for name in part.factors),
                names=frozenset(priors.taken),
                defaults=frozenset(priors.taken - priors.chosen),
                call=replace(self, data=table),
            )
            w = None if weights is None else frame[weights].to_numpy()
            add_glmm(
                name,
                family,
                main.eta,
                main.effects,
                self.method,
                w,
                y,
                rows,
                coding=coding,
                linear={key: p.linear for key, p in declared.items()},
            )
        return model


def _zero_part(
    zero: str | None, wrapper: str | None, hurdle: bool, scope: Scope
) -> list[LinearPredictor]:
    """None for `~ 0`, as in glmmTMB."""
    needed = wrapper in ("hurdle", "zero_inflated")
    text = str(int(needed)) if zero is None else zero
    left, side = parse(text, scope.columns, FUNCTIONS, scope.legacy)
    part = LinearPredictor(side, scope, "logit_psi", "zero_", sign=-1)
    if left is not None or (part.terms and not hurdle):
        raise ValueError("`zero` takes no response, and effects only with a 'hurdle_' family.")
    if needed and part.is_empty:
        raise ValueError(f"zero={zero!r} leaves out the zeros, which a '{wrapper}_' family needs.")
    return [] if part.is_empty else [part]


def _complete(data: Any, scope: Scope) -> tuple[pd.DataFrame, Array, list[str]]:
    """The rows without a missing value, their positions, and a note of the others."""
    as_stored = scope.legacy and isinstance(data, pd.DataFrame)
    table = data if as_stored else to_pandas(data, data.columns)
    missing = table.isna()
    kept, notes = np.flatnonzero(~missing.any(axis=1)), []
    if len(kept) < len(table):
        counts = ", ".join(f"{name} {n:,}" for name, n in missing.sum().items() if n)
        notes.append(
            f"{len(table) - len(kept):,} of {len(table):,} rows were dropped for missing values: "
            + counts
        )
        scope.incomplete = table.reset_index(drop=True)
    if not len(kept):
        raise ValueError(f"`data` has no complete row. {''.join(notes)}")
    labels = storable(table.index[kept]) if table.index.is_unique else kept
    return frames.plain(table.take(kept).set_axis(labels), dates=not scope.legacy), kept, notes


def _check_text(frame: pd.DataFrame, data: Any, parts: list[LinearPredictor]) -> None:
    """Of the factors that were text. The levels of the user's own categories are meant."""
    terms = {name for part in parts for name in part.alone}
    groups = {name for part in parts for name in part.groups}
    for name, column in frame.items():
        if frames.is_factor(column) and not is_categorical(data[name]):
            for message in misreadings(column, name in terms, name in groups):
                warn(message)
