"""A family with effects in some of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.wrapping import Wrapping, _attribute, _method
from pymc_laplace.core.parameter_links import ParameterLink
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Coupled(Wrapping):
    """The parameters at `slots` have predictors, with the `slot_links`.

    Its inputs hold them as they are without the effects, and to that extent it is its `inner` one.
    """

    slots: tuple[int, ...] = ()
    slot_links: tuple[ParameterLink, ...] = ()
    gaussian = log_concave = False

    name, title, has_scale, smoothness = map(
        _attribute, ["name", "title", "has_scale", "smoothness"]
    )
    has_zeros, vanishes, known_support = map(_attribute, ["has_zeros", "vanishes", "known_support"])
    categories, labels, recoded = map(_attribute, ["categories", "labels", "recoded"])
    seen, atoms, violation = map(_method, ["seen", "atoms", "violation"])
    each, split, member = map(_method, ["each", "split", "member"])

    @property
    def further(self) -> tuple[int, ...]:
        return self.slots

    def shifted(self, effects: Sequence[Array] | Array) -> Family:
        params = list(self.params)
        for slot, link, shift in zip(self.slots, self.slot_links, effects, strict=True):
            params[slot] = link.inverse(link(params[slot]) + shift)
        return self.inner.at(params)
