"""Effects that stand for a whole array of a PyMC model, whether or not rows use every entry."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_finite, refuse_rows
from pymc_laplace.core.priors.copies import Coefficients, Copies
from pymc_laplace.core.priors.independent import Independent
from pymc_laplace.core.roles import FINITE, Role
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect_form import SIGMA, EffectForm, Labels, Location
from pymc_laplace.parts.effects.grouped import GroupedForm


def _check_codes(codes: Array, count: int) -> None:
    refuse_rows(
        codes >= count,
        codes,
        "The new data do not have the structure that pml.marginalize found",
        "Set them on the original model, and marginalize that again.",
    )


@dataclass(frozen=True)
class EveryGroup(GroupedForm):
    """`Grouped`, over the codes below `count`."""

    count: int

    def build(self, data: Columns, active: Array) -> Structure:
        check_finite(data["design"], "design")
        _check_codes(data["labels"], self.count)
        prior = Copies(Coefficients(data["design"].shape[1]), np.arange(self.count))
        return Structure(prior, self.design(prior, data))

    def located(self, name: str, values: Array, prior: Copies, labels: Labels) -> Location:
        _check_codes(values, self.count)
        return super().located(name, values, prior, labels)


@dataclass(frozen=True)
class IndependentForm(EffectForm):
    """Its values are of so many `kinds`, each with a standard deviation of its own."""

    kinds: int
    run: int
    data_names = ("index", "kind")

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        sds = (SIGMA,) * self.kinds
        return *sds, Role("relative scale", "other", FINITE)

    def build(self, data: Columns, active: Array) -> Structure:
        _check_codes(data["index"], len(data["kind"]))
        return self.lookup(Independent(data["kind"], self.run), data["index"])
