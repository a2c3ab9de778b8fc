"""Rows of one model with different families."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array, regroup


def _by_part(name: str) -> Any:
    return lambda self, *arrays: self.each(lambda part, *a: getattr(part, name)(*a), *arrays)


def _by_row(name: str) -> Any:
    return property(lambda self: self.each(attrgetter(name)))


def _of_all(name: str) -> Any:
    return property(lambda self: all(getattr(part, name) for part in self.parts))


@dataclass(frozen=True)
class MixedFamily(Family):
    """Row i has the family `parts[which[i]]`. Its inputs are `which` and the parts' own."""

    parts: tuple[Family, ...]
    which: Any = None
    name, link_name = "ByRow", ""
    plain_link = False

    log_concave, gaussian = _of_all("log_concave"), _of_all("gaussian")
    whole, has_scale = _of_all("whole"), _of_all("has_scale")
    has_zeros, known_support = _of_all("has_zeros"), _of_all("known_support")
    multiplies = _of_all("multiplies")
    atoms, atoms_at, seen = map(_by_part, ["atoms", "atoms_at", "seen"])
    placeholder, trials = _by_row("placeholder"), _by_row("trials")
    initial, link, inverse_link = map(_by_part, ["initial", "link", "inverse_link"])
    variance, cdf, sf = map(_by_part, ["variance", "cdf", "sf"])
    expectation, moments = map(_by_part, ["expectation", "moments"])

    @property
    def data_names(self) -> tuple[str, ...]:
        return ("which", *(name for part in self.parts for name in part.data_names))

    @property
    def roles(self) -> tuple[Role, ...]:
        return tuple(role for part in self.parts for role in part.roles)

    @property
    def title(self) -> str:
        return ", ".join(dict.fromkeys(part.title for _, part in self.split()))

    @property
    def smoothness(self) -> int:  # type: ignore[override]
        return min(part.smoothness for part in self.parts)

    def _in_order(self, values: Sequence[Sequence[Any]]) -> list[Any]:
        """From a value for each input of each part."""
        pairs = [
            (entries, len(part.data_names))
            for entries, part in zip(values, self.parts, strict=True)
        ]
        return [v for entries, k in pairs for v in entries[:k]] + [
            v for entries, k in pairs for v in entries[k:]
        ]

    @property
    def inputs(self) -> tuple[Any, ...]:
        return (self.which, *self._in_order([part.inputs for part in self.parts]))

    @property
    def mean_inputs(self) -> tuple[bool, ...]:
        return (True, *self._in_order([part.mean_inputs for part in self.parts]))

    @property
    def used_inputs(self) -> tuple[bool, ...]:
        used = [[np.any(self.which == k)] * len(part.inputs) for k, part in enumerate(self.parts)]
        return (True, *self._in_order(used))

    def given(self, inputs: Sequence[Any]) -> Self:
        which, *rest = *inputs, *self.inputs[len(inputs) :]
        counts = [len(p.data_names) for p in self.parts] + [len(p.roles) for p in self.parts]
        groups, count = regroup(rest, counts), len(self.parts)
        parts = (part.given(groups[k] + groups[count + k]) for k, part in enumerate(self.parts))
        return replace(self, which=which, parts=tuple(parts))

    def split(self) -> Iterator[tuple[Array, Family]]:
        for k, part in enumerate(self.parts):
            rows = np.flatnonzero(self.which == k)
            yield from ((rows[own], family) for own, family in part[rows].split())

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        whole = [np.broadcast_arrays(a, self.which)[0] for a in arrays]
        results = [
            (rows, np.asarray(part.each(function, *(a[..., rows] for a in whole))))
            for rows, part in self.split()
            if len(rows)
        ]
        pieces = [piece for _, piece in results]
        shape = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
        out = np.zeros((*shape, len(self.which)), np.result_type(*pieces))
        for rows, piece in results:
            out[..., rows] = piece
        return out

    def check(self, y: Array) -> None:
        unknown = ~np.isin(self.which, range(len(self.parts)))
        refuse_rows(unknown, self.which, "`which` names no family", "Give each row one of them.")
        for k, part in enumerate(self.parts):
            if (rows := self.which == k).any():
                data = [np.where(rows, v, 1.0) for v in part.data]
                part.given(data).check(np.where(rows, y, np.nan))

    def violation(self) -> str | None:
        return next(filter(None, (part.violation() for _, part in self.split())), None)

    def density(self, y: Array) -> Density:
        return _MixedDensity([(rows, part.density(y[rows])) for rows, part in self.split()], len(y))

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        return self.each(lambda part, f: part.draw(f, rng), f)


@dataclass(frozen=True)
class JoinedFamily(MixedFamily):
    """Of responses that share an effect, with the rows of one after those of another."""

    def member(self, k: int) -> tuple[slice, Family]:
        rows = slice(*np.searchsorted(self.which, [k, k + 1]).tolist())
        return rows, self.parts[k][rows]

    def check(self, y: Array) -> None:
        for rows, family in map(self.member, range(len(self.parts))):
            family.check(y[rows])


class _MixedDensity(Density):
    def __init__(self, parts: list[tuple[Array, Density]], count: int) -> None:
        self.parts, self.constant = parts, np.zeros(count)
        for rows, part in parts:
            self.constant[rows] = part.constant

    def derivatives(self, f: Array, order: int) -> list[Array]:
        out = np.zeros((order + 1, *f.shape))
        for rows, part in self.parts:
            out[..., rows] = part.derivatives(f[..., rows], order)
        return list(out)

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        slopes = []
        for rows, part in self.parts:
            for slope in part.slopes(f[..., rows], order):
                out = np.zeros((order + 1, *f.shape))
                out[..., rows] = slope
                slopes.append(list(out))
        return slopes
