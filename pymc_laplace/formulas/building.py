"""`from_formula`."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

from pymc_laplace.core.errors import warn
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Coding, Linear, Reader
from pymc_laplace.declaring.distribution import add_glmm
from pymc_laplace.declaring.effect_readers import FORMULA_EFFECTS
from pymc_laplace.declaring.family import DeclaredFamily, FormulaFamily
from pymc_laplace.declaring.observed import coding_of
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.declaring.priors import Priors
from pymc_laplace.formulas import frames
from pymc_laplace.formulas.columns import Numbers
from pymc_laplace.formulas.model import FormulaModel
from pymc_laplace.formulas.own_families import adopted
from pymc_laplace.formulas.predictors import LinearPredictor
from pymc_laplace.formulas.responses import LeftSide, check_option, find_family
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code, Side, parse
from pymc_laplace.formulas.text import misreadings
from pymc_laplace.parts.catalog import load_parts
from pymc_laplace.parts.effects.spde import SPDE
from pymc_laplace.parts.effects.vecchia import Vecchia
from pymc_laplace.tables.axes import storable
from pymc_laplace.tables.frame_axes import FrameAxes
from pymc_laplace.tables.frames import as_frame, from_dict, is_categorical, to_pandas

_log = logging.getLogger("pymc").getChild("laplace")


def from_formula(
    formula: str,
    data: Any,
    family: str | DeclaredFamily = "normal",
    priors: Mapping[str, Any] | None = None,
    method: str | Method = "auto",
    *,
    zero: str | None = None,
    dispersion: str | None = None,
    se: str | None = None,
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
        `"~ ."` stands for the terms of `formula`, without its offsets.
    dispersion
        A formula for the log of the family's `sigma`, `alpha`, `phi` or `nu`, as glmmTMB's
        `dispformula`. Like `zero`, it may have effects.
    se
        The column of the known standard errors of normal responses, as in a meta-analysis. They
        take the place of `sigma`.
    link
        `"logit"`, `"probit"` or `"cloglog"` for successes and ranks, and `"identity"`, `"log"` or
        `"inverse"` for `"normal"` and `"gamma"`. Any other family takes only its own. With
        `"poisson"`, a hurdle has the Poisson link of `Hurdle`, and `zero` models its log numbers.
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
    if not isinstance(priors, Mapping | None):
        raise TypeError("`priors` must be a dict by name.")
    for argument, column in {"weights": weights, "se": se}.items():
        if not isinstance(column, str | None):
            raise TypeError(f"`{argument}` must be the name of a column.")
    load_parts()
    outer = pm.Model.get_context(error_if_none=False)
    objects = {"SPDE": SPDE, "Vecchia": Vecchia, **(context or {})}
    call = Call(
        formula,
        frame,
        family,
        dict(priors or {}),
        method,
        zero=zero,
        dispersion=dispersion,
        se=se,
        link=link,
        weights=weights,
        context=objects,
        outer=outer,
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
    dispersion: str | None
    se: str | None
    link: str | None
    weights: str | None
    context: dict[str, Any]
    outer: pm.Model | None

    def declare(self, legacy: bool) -> FormulaModel:
        # PyTensor would note the stack for every variable, in a seventh of the time.
        with pytensor.config.change_flags(traceback__limit=0):
            return _Builder(self, legacy).model()


class _Builder:
    """It reads the formulas and the frame, and then declares the `model`."""

    def __init__(self, call: Call, legacy: bool) -> None:
        self.call, self.scope = call, Scope(call.data.columns, call.context, legacy)
        left, right = self._parse(call.formula)
        if left is None:
            raise ValueError(
                f"The formula needs a response, as in 'y ~ {call.formula.lstrip('~ ')}'."
            )
        self.left = LeftSide(left, self.scope)
        self.kind, self.zeros = find_family(call.family, call.link, self.left.trials is not None)
        self.predictors = {"eta": LinearPredictor(right, self.scope, "eta")}
        self._add_dispersion(right)
        self._add_zeros(right)
        self.linear: dict[str, Linear] = {}  # of the predictors that have been declared
        self._read_data()

    def _parse(self, formula: str) -> tuple[Code | None, Side]:
        return parse(formula, self.scope.columns, {*FORMULA_EFFECTS, "offset"}, self.scope.legacy)

    def _further(self, formula: str, argument: str, main: Side) -> Side:
        left, right = self._parse(formula)
        if left is not None:
            raise ValueError(f"`{argument}` takes no response. Write it as '~ x'.")
        return right.after(main)

    def _add_dispersion(self, main: Side) -> None:
        call = self.call
        if call.se is not None:
            check_option(self.kind, call.family, "se")
        if call.dispersion is None:
            return
        check_option(self.kind, call.family, "dispersion")
        if call.se is not None:
            raise ValueError(
                "`se` and `dispersion` both set sigma. For more variation than `se`, add an effect "
                "for each row, as (1 | study). For a multiple of it, write "
                f"dispersion='~ 1 + offset(log({call.se}))' alone."
            )
        name = self.kind.form.dispersion_name()
        side = self._further(call.dispersion, "dispersion", main)
        self.predictors[name] = LinearPredictor(side, self.scope, name, "dispersion_")
        if self.predictors[name].is_empty:
            raise ValueError(
                f"dispersion={call.dispersion!r} has no term. To fix the dispersion, pass "
                f"priors={{{name!r}: value}}. For glmmTMB's model without residuals, leave out the "
                "effect that has a level for each row, or fix sigma at a small value."
            )

    def _add_zeros(self, main: Side) -> None:
        """`~ 0` means none, as in glmmTMB."""
        zeros = self.zeros
        formula = zeros.default_formula if self.call.zero is None else self.call.zero
        side = self._further(formula, "zero", main)
        predictor = LinearPredictor(side, self.scope, zeros.predictor, "zero_", zeros.sign)
        zeros.check(formula, predictor.is_empty)
        if not predictor.is_empty:
            self.predictors[zeros.predictor] = predictor
        if zeros.link == "poisson" and self.predictors["eta"].offsets:
            warn(
                "Under the Poisson link the formula is the log weight of a group, so its offset "
                "does not change the chance of a catch. An area swept multiplies the numbers, as "
                "in sdmTMB: move it to zero='~ . + offset(log(area))'."
            )

    def _read_data(self) -> None:
        """`table` has the columns that it needs, and `frame` the `kept` rows of those."""
        call, predictors, legacy = self.call, self.predictors.values(), self.scope.legacy
        alone = {name for predictor in predictors for name in predictor.alone}
        if not legacy and self.left.code.name in alone:
            raise ValueError(f"The response {self.left.code.label} is a term of the formula too.")
        needed = [*self.left.columns, *(name for p in predictors for name in p.columns)]
        if isinstance(call.family, str):
            needed += [*self.kind.columns, *(n for n in self.kind.kept if n in call.data.columns)]
        needed = list(dict.fromkeys([*needed, *filter(None, [call.weights, call.se])]))
        frames.check_columns(call.data, needed, "`data`")
        self.table = call.data[needed]
        self.frame, self.kept, self.notes = _complete(self.table, self.scope)
        if not legacy:
            groups = {name for predictor in predictors for name in predictor.groups}
            _check_text(self.frame, self.table, alone, groups)

    def model(self) -> FormulaModel:
        call = self.call
        with FormulaModel(model=None) as model:
            priors = Priors(model, call.priors, self.scope.legacy)
            given = None
            if not isinstance(call.family, str):
                given = adopted(call.family, call.outer, priors, self.table, self.kept)
            name = priors.name(self.left.code.label)
            priors.rows = priors.dimension("row", self.frame.index)
            reading = self._read_response(priors, given)
            if reading.note:
                self.notes.append(f"{name}: {reading.note}")

            centre, priors.unit = reading.typical()
            priors.responses = reading.y
            eta = self.predictors["eta"].declare(self.frame, priors, centre)
            self.linear["eta"], priors.mean_eta = eta.linear, eta.mean
            family = reading.declare() if given is None else reading.adapt(given)
            if self.zeros.predictor in self.predictors:
                family = self.zeros.modelled(family, self._declare(self.zeros.predictor, priors, 0))
            else:
                family = self.zeros.left_out(family, reading.observed(), name)
            priors.refuse_unused()
            add_glmm(
                name,
                family,
                eta.fixed,
                eta.effects,
                call.method,
                weights=self.frame[call.weights].to_numpy() if reading.weights else None,
                observed=reading.observed(),
                dims=priors.rows,
                coding=self._coding(priors),
                linear=self.linear,
            )
        return model

    def _declare(
        self, name: str, priors: Priors, centre: float, link: str = "identity"
    ) -> Predictor:
        """One of the further predictors, which as a logarithm or log odds has no unit."""
        unit, priors.unit = priors.unit, priors.unit if priors.legacy else 1.0
        declared = self.predictors[name].declare(self.frame, priors, centre)
        self.linear[name], priors.unit = declared.linear, unit
        return Predictor(declared.fixed, declared.effects, link)

    def _read_response(self, priors: Priors, given: DeclaredFamily | None) -> FormulaFamily:
        left, call = self.left, self.call

        def column(name: str | None) -> Reader | None:
            return None if name is None else Numbers(Code(f"`{name}`"), self.scope).reader

        def modelled(typical: float) -> Predictor:
            return self._declare(self.kind.form.dispersion_name(), priors, np.log(typical), "log")

        return self.kind(
            priors,
            self.frame,
            response=left.values.reader,
            factor=left.factor(self.frame),
            trials=left.trials.reader if left.trials else None,
            weights=column(call.weights),
            link=None if self.zeros.link == "poisson" else call.link,
            has_zero_formula=self.zeros.predictor in self.predictors,
            given=given,
            se=column(call.se),
            modelled=None if call.dispersion is None else modelled,
        )

    def _coding(self, priors: Priors) -> Coding:
        call, further = self.call, []
        if self.zeros.predictor in self.predictors:
            part = "log numbers" if self.zeros.link == "poisson" else "zeros"
            further.append(f"{part} ~ {(call.zero or '1').lstrip('~ ')}")
        if call.dispersion is not None:
            name = self.kind.form.dispersion_name()
            further.append(f"log {name} ~ {call.dispersion.lstrip('~ ')}")
        if call.se is not None:
            further.append(f"the known standard errors {call.se}")
        title = f"{call.formula}, with {' and '.join(further)}" if further else call.formula
        return Coding(
            title=title,
            notes=[*self.notes, *priors.notes],
            priors=priors.lines,
            remarks=sorted(priors.remarks),
            readers=priors.readers,
            containers=priors.containers,
            frame=self.frame,
            axes=FrameAxes.of(call.data, self.frame, self.kept),
            uncoded=frozenset().union(*(p.uncoded for p in self.predictors.values())),
            factors=frozenset(name for p in self.predictors.values() for name in p.factors),
            names=frozenset(priors.taken),
            defaults=frozenset(priors.taken - priors.chosen),
            call=replace(self.call, data=self.table),
        )


def _complete(data: Any, scope: Scope) -> tuple[pd.DataFrame, Array, list[str]]:
    """The rows without a missing value, their positions, and a note of the others."""
    as_stored = scope.legacy and isinstance(data, pd.DataFrame)
    scope.original = table = data if as_stored else to_pandas(data, data.columns)
    missing = np.array([pd.isna(column.array) for _, column in table.items()])
    kept, notes = np.flatnonzero(~missing.any(axis=0)), []
    if len(kept) < len(table):
        pairs = zip(table, missing.sum(axis=1), strict=True)
        counts = ", ".join(f"{name} {n:,}" for name, n in pairs if n)
        notes.append(
            f"{len(table) - len(kept):,} of {len(table):,} rows were dropped for missing values: "
            + counts
        )
        scope.incomplete = table.reset_index(drop=True)
    if not len(kept):
        raise ValueError(f"`data` has no complete row. {''.join(notes)}")
    labels = storable(table.index[kept]) if table.index.is_unique else kept
    return frames.plain(table.take(kept).set_axis(labels), dates=not scope.legacy), kept, notes


def _check_text(frame: pd.DataFrame, data: Any, terms: set[str], groups: set[str]) -> None:
    """Of the factors that were text. The levels of the user's own categories are meant."""
    for name, column in frame.items():
        if frames.is_factor(column) and not is_categorical(data[name]):
            for message in misreadings(column, name in terms, name in groups):
                warn(message)
