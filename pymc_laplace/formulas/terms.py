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
from pymc_laplace.parts.effects.steps import declare_rho
from pymc_laplace.parts.effects.wrappers import Replicated, SpaceTime, Varying


@dataclass(frozen=True)
class Slope:
    """The fixed term for the straight part of a curve: its `covariate` times these `factors`."""

    covariate: str
    factors: list[str]

    def text(self, centred: bool) -> str:
        return ":".join([f"center({self.covariate})" if centred else self.covariate, *self.factors])

    @property
    def levels(self) -> str:
        """The formula of the columns by which another origin of the covariate would change it."""
        return f"0 + {':'.join(self.factors)}" if self.factors else "1"


class GroupTerm:
    """Such as `(1 + x | g)`. Its effect takes the first of its `names` that is free."""

    slope = None

    def __init__(self, term: Bar, groups: Groups, scope: Scope) -> None:
        self.function, self.written = STRUCTURES[term.structure], term.label
        self.groups, self.matrix = groups, Matrix(term.left, scope)
        self.columns = [*groups.columns, *self.matrix.columns]
        call = Code(term.call)
        name = (options := call.options).pop("name", None)
        self.options = _options(self.function, term.label, call.arguments, options, scope)
        self.names: tuple[str, ...] = (
            (groups.label, f"{term.left.replace(' ', '').replace('`', '')}|{groups.label}")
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
        )
        return self.function.declare(term, design, **self.options)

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
        return [labels] if self.matrix.labels == ["Intercept"] else [labels, design]


class CallTerm:
    """A function of columns, with the options that all share: `by`, `time`, `varying`, `name`."""

    def __init__(self, call: Code, scope: Scope) -> None:
        self.function = FORMULA_EFFECTS[str(call.function)]
        given, options = call.arguments, call.options
        self.time = Times(options.pop("time"), scope) if "time" in options else None
        self.by = Groups(_listed(options.pop("by")), scope) if "by" in options else None
        self.varying = Numbers(options.pop("varying"), scope) if "varying" in options else None
        self.layers = [layer for layer in (self.time, self.by, self.varying) if layer]
        name = options.pop("name", None)

        kind = self.function.places
        self.written = given if kind == "coordinates" else given[:1]
        self.options = _options(
            self.function, call.label, given[len(self.written) :], options, scope
        )
        if not self.written:
            raise _misuse(self.function, call.label)
        self.places: CoordinateColumns | Groups | Times
        if kind == "coordinates":
            self.places, stem = CoordinateColumns(given, scope), str(call.function)
        else:
            self.places = Groups(given[:1], scope) if kind == "labels" else Times(given[0], scope)
            stem = f"{call.function}_{given[0].label}"
        self.columns = [name for reader in self.readers() for name in reader.columns]
        copies = [layer.columns[0] for layer in self.layers if layer.columns]
        self.names = ("_".join([stem, *copies]) if name is None else scope.value(name),)
        self.slope: Slope | None = None
        if self.function.has_slope(self.options):  # one for each copy
            varying = [_as_number(self.varying.code)] if self.varying else []
            by = [f"C(`{column}`)" for column in self.by.columns] if self.by else []
            self.slope = Slope(_as_number(given[0]), [*varying, *by])

    def declare(self, name: str, frame: pd.DataFrame, priors: Priors) -> DeclaredEffect:
        term = Term(
            name,
            priors,
            time=self.time(frame) if self.time else None,
            by=self.by(frame) if self.by else None,
            varying=self.varying(frame) if self.varying else None,
            places=self.places(frame),
            computed=not all(code.name for code in self.written),
            numeric_by=self.by.numeric(frame) if self.by else (),
        )
        effect = self.function.declare(term, **self.options)
        if term.time is not None:
            rho, step = declare_rho(name, term.time, term.by, priors)
            effect = SpaceTime(effect, term.time, rho, step=step)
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
        known = [*signature.parameters, *(() if grouped else ("by", "time", "varying")), "name"]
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
