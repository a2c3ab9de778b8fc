"""The terms of a formula that are effects. They read a frame, and the effect's file declares it."""

import ast
import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_laplace.declaring.coding import Reader
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_readers import FORMULA_EFFECTS, STRUCTURES, FormulaEffect, Term
from pymc_laplace.declaring.priors import Priors
from pymc_laplace.formulas.columns import CoordinateColumns, Groups, Numbers, Times
from pymc_laplace.formulas.frames import is_factor
from pymc_laplace.formulas.matrices import Matrix, factors, unwrapped
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Bar, Code
from pymc_laplace.parts.effects.steps import common_step, declare_rho, walk_spread
from pymc_laplace.parts.effects.wrappers import Replicated, SpaceTime, Varying, check_walk

EVOLVING = ("us", "diag", "homdiag")  # the terms with a bar that take `time`


@dataclass(frozen=True)
class Slope:
    """The fixed term for the straight part of a curve: its `covariates` times these `factors`."""

    covariates: tuple[str, ...]
    factors: list[str]

    def text(self, centred: bool) -> str:
        """A product is always centred, since far from zero it would be collinear with its parts."""
        centred = centred or len(self.covariates) > 1
        covariates = (f"center({x})" if centred else x for x in self.covariates)
        return ":".join([*covariates, *self.factors])

    @property
    def levels(self) -> str:
        """The formula of the columns by which another origin of the covariate would change it."""
        return f"0 + {':'.join(self.factors)}" if self.factors else "1"


class Evolution:
    """The options `time`, `walk` and `center`, which it takes out of those of a term."""

    NAMES = ("time", "walk", "center")

    def __init__(self, options: dict[str, Code], scope: Scope) -> None:
        self.times = Times(options.pop("time"), scope) if "time" in options else None
        given = {key: scope.value(options.pop(key)) for key in self.NAMES if key in options}
        if given and self.times is None:
            raise ValueError(
                f"`{next(iter(given))}` applies to the copies of an effect over time. Give `time` "
                "too, as in field(x, y, time=year, walk=1)."
            )
        self.walk, self.center = given.get("walk"), given.get("center", False)
        check_walk(self.walk, self.center)

    def on(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Its fields of a `Term`."""
        if self.times is None:
            return {}
        time = self.times(frame)
        return {
            "time": time,
            "walked": walk_spread(time, self.walk, self.center) if self.walk else 1,
        }

    def apply(self, effect: DeclaredEffect, term: Term) -> DeclaredEffect:
        if term.time is None:
            return effect
        if self.walk:
            step = common_step(term.time)
            return SpaceTime(effect, term.time, None, self.walk, self.center, step=step)
        rho, step = declare_rho(term.name, term.time, term.by, term.priors)
        return SpaceTime(effect, term.time, rho, step=step)


class GroupTerm:
    """Such as `(1 + x | g)`. Its effect takes the first of its `names` that is free."""

    slopes: tuple[Slope, ...] = ()

    def __init__(self, term: Bar, groups: Groups, scope: Scope) -> None:
        self.function, self.written = STRUCTURES[term.structure], term.label
        self.groups, self.matrix = groups, Matrix(term.left, scope)
        call = Code(term.call)
        name = (options := call.options).pop("name", None)
        self.evolution = Evolution(options if term.structure in EVOLVING else {}, scope)
        self.options = _options(self.function, term.label, call.arguments, options, scope)
        time = self.evolution.times.columns if self.evolution.times else []
        self.columns = [*groups.columns, *self.matrix.columns, *time]
        stem = "_".join([groups.label, *time[:1]])
        self.names: tuple[str, ...] = (
            (stem, f"{term.left.replace(' ', '').replace('`', '')}|{stem}")
            if name is None
            else (scope.value(name),)
        )

    def declare(self, name: str, frame: pd.DataFrame, priors: Priors) -> DeclaredEffect:
        design = pd.DataFrame(self.matrix.fit(frame), frame.index, self.matrix.labels)
        if design.empty:
            raise ValueError(f"The term for {self.groups.label} has no coefficient.")
        levels = self.matrix.indicated()
        term = Term(
            name,
            priors,
            self.groups(frame),
            written=self.written,
            factors=bool(self.matrix.levels()),
            levels=levels,
            skipped=self._skipped(levels) if levels else (),
            **self.evolution.on(frame),
        )
        return self.evolution.apply(self.function.declare(term, design, **self.options), term)

    def _skipped(self, levels: tuple[Any, ...]) -> tuple[Any, ...]:
        column = self.matrix.scope.original.get(unwrapped(self.matrix.codes[0]).name)
        if column is None or not is_factor(column):
            return ()
        used = (categories := column.cat.categories).isin(levels)
        between = used.cumsum() * used[::-1].cumsum()[::-1] > 0
        return tuple(categories[between & ~used].tolist())

    def readers(self) -> list[Reader]:
        """Once it is declared: of each of the effect's `row_inputs`."""
        labels, design = (Reader(source.columns, source) for source in (self.groups, self.matrix))
        readers = [labels] if self.matrix.labels == ["Intercept"] else [labels, design]
        times = self.evolution.times
        return [*readers, Reader(times.columns, times)] if times else readers


class CallTerm:
    """A function of columns, with the options that all share: `by`, `time`, `varying`, `name`."""

    def __init__(self, call: Code, scope: Scope) -> None:
        self.function = FORMULA_EFFECTS[str(call.function)]
        given, options = call.arguments, call.options
        self.evolution = Evolution(options, scope)
        self.by = Groups(_listed(options.pop("by")), scope) if "by" in options else None
        self.varying = Numbers(options.pop("varying"), scope) if "varying" in options else None
        self.layers = [layer for layer in (self.evolution.times, self.by, self.varying) if layer]
        name = options.pop("name", None)

        kind = self.function.places
        self.written = given if kind in ("coordinates", "covariates") else given[:1]
        self.options = _options(
            self.function, call.label, given[len(self.written) :], options, scope
        )
        constant = kind == "covariates" and not all(scope.needed([code]) for code in given)
        if not self.written or constant:
            raise _misuse(self.function, call.label)
        self.places: CoordinateColumns | Groups | Times
        if kind == "coordinates":
            self.places, stem = CoordinateColumns(given, scope), str(call.function)
        elif len(self.written) > 1:
            self.places = CoordinateColumns(given, scope)
            stem = "_".join([str(call.function), *(code.label for code in given)])
            if len({code.label for code in given}) < len(given):
                raise ValueError(f"{call.label} has the same covariate twice.")
        else:
            self.places = Groups(given[:1], scope) if kind == "labels" else Times(given[0], scope)
            stem = f"{call.function}_{given[0].label}"
        self.columns = [name for reader in self.readers() for name in reader.columns]
        copies = [layer.columns[0] for layer in self.layers if layer.columns]
        self.names = ("_".join([stem, *copies]) if name is None else scope.value(name),)
        varying = [_as_number(self.varying.code)] if self.varying else []
        by = [f"C(`{column}`)" for column in self.by.columns] if self.by else []
        self.slopes = tuple(  # one for each copy
            Slope(tuple(_as_number(given[j]) for j in product), [*varying, *by])
            for product in self.function.trends(self.options, len(self.written))
        )

    def declare(self, name: str, frame: pd.DataFrame, priors: Priors) -> DeclaredEffect:
        term = Term(
            name,
            priors,
            by=self.by(frame) if self.by else None,
            varying=self.varying(frame) if self.varying else None,
            places=self.places(frame),
            computed=not all(code.name for code in self.written),
            numeric_by=self.by.numeric(frame) if self.by else (),
            **self.evolution.on(frame),
        )
        effect = self.evolution.apply(self.function.declare(term, **self.options), term)
        if term.by is not None:
            effect = Replicated(effect, term.by)
        return effect if term.varying is None else Varying(effect, term.varying)

    def readers(self) -> list[Reader]:
        return [Reader(source.columns, source) for source in (self.places, *self.layers)]


EffectTerm = GroupTerm | CallTerm


def effect_terms(term: Bar | Code, scope: Scope) -> Iterator[EffectTerm]:
    """`a/b` gives two."""
    if isinstance(term, Code):
        if any("|" in code.text and code.is_condition for code in term.arguments[:1]):
            raise ValueError(
                f"{term.label} cannot be read. Write {FORMULA_EFFECTS[str(term.function)].usage}, "
                "and add by=group for a copy in each group."
            )
        yield CallTerm(term, scope)
        return
    if not (groups := factors(term.right)):
        raise ValueError(f"({term.left} | {term.right}) names no group.")
    yield from (GroupTerm(term, Groups(codes, scope), scope) for codes in groups)


def _options(
    function: FormulaEffect,
    label: str,
    positional: list[Code],
    named: dict[str, Code],
    scope: Scope,
) -> dict[str, Any]:
    """The values of the function's arguments after its term, and after any design."""
    grouped = function.places == "groups"
    parameters = list(inspect.signature(function.declare).parameters.values())[1 + grouped :]
    signature = inspect.Signature(parameters)
    if unknown := [key for key in named if key not in signature.parameters]:
        in_time = Evolution.NAMES if not grouped or function.name in EVOLVING else ()
        shared = in_time if grouped else ("by", *in_time, "varying")
        known = [*signature.parameters, *shared, "name"]
        raise ValueError(f"{function.name} has no option {unknown[0]!r}. It takes {known}.")
    try:
        codes = signature.bind(*positional, **named).arguments
    except TypeError:
        raise _misuse(function, label) from None
    defaults = {parameter.name: parameter.default for parameter in parameters}
    return defaults | {key: scope.value(code) for key, code in codes.items()}


def _misuse(function: FormulaEffect, label: str) -> ValueError:
    return ValueError(f"{label} cannot be read. Write {function.usage}.")


def _listed(code: Code) -> list[Code]:
    nodes = code.tree.elts if isinstance(code.tree, ast.List | ast.Tuple) else [code.tree]
    return list(map(code.part, nodes))


def _as_number(code: Code) -> str:
    """As a part of a fixed term, in which a bare condition would be a factor."""
    code = Code(f"1 * ({code.text})") if code.is_condition else code
    return code.text if code.name or code.function else f"I({code.text})"
