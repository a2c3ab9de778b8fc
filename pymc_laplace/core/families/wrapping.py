"""A family that is built on another, and is the same wherever it does not say otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from pymc_laplace.core.families.base import Family


def _attribute(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name))


def _method(name: str) -> Any:
    return lambda self, *arguments: getattr(self.inner, name)(*arguments)


@dataclass(frozen=True)
class Wrapping(Family):
    inner: Family

    log_concave, gaussian, whole = map(_attribute, ["log_concave", "gaussian", "whole"])
    placeholder, support, trials = map(_attribute, ["placeholder", "support", "trials"])
    plain_link, innermost = map(_attribute, ["plain_link", "innermost"])
    link_name, multiplies = map(_attribute, ["link_name", "multiplies"])
    data_names, roles, inputs = map(_attribute, ["data_names", "roles", "inputs"])
    check, start, density, initial = map(_method, ["check", "start", "density", "initial"])
    link, inverse_link, step = map(_method, ["link", "inverse_link", "step"])
    variance, expectation = map(_method, ["variance", "expectation"])
    cdf, sf, draw = map(_method, ["cdf", "sf", "draw"])

    @property
    def title(self) -> str:
        return f"{self.name} {self.inner.title}"

    def given(self, inputs: Sequence[Any]) -> Self:
        return replace(self, inner=self.inner.given(inputs))
