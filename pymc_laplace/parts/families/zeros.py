"""Whether a formula, or a mixture of PyMC's, asks for a hurdle or for a zero inflation.

Either gives a family a second predictor.
"""

from dataclasses import dataclass
from typing import Self

import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.parts.families.hurdle import Hurdle
from pymc_laplace.parts.families.zero_inflated import ZeroInflated
from pymc_laplace.tensors.graphs import is_number, untruncated

PREFIXES = ("hurdle", "zero_inflated", "truncated")  # of a family's name in a formula
CERTAIN = 50.0  # log odds whose probability rounds to 1


@dataclass(frozen=True)
class Zeros:
    """The zeros of a family with this form, under one of the `PREFIXES` or none."""

    prefix: str | None
    form: type[FamilyForm]
    link: str = "logit"

    @property
    def predictor(self) -> str:
        return "log_n" if self.link == "poisson" else "logit_psi"

    @property
    def sign(self) -> int:
        """Of that predictor in a formula, whose log odds are those of a zero, as in glmmTMB."""
        return 1 if self.link == "poisson" else -1

    @property
    def are_hurdle(self) -> bool:
        """As they must be if the family has no zeros of its own."""
        has_none = self.form.takes_zeros and not self.form.whole
        return self.prefix in ("hurdle", "truncated") or has_none

    @property
    def default_formula(self) -> str:
        return "1" if self.prefix in ("hurdle", "zero_inflated") else "0"

    def check(self, formula: str, is_empty: bool) -> None:
        if self.link == "poisson" and (is_empty or not self.are_hurdle):
            raise ValueError(
                "link='poisson' is for a hurdle of amounts. Pass family='hurdle_gamma' or "
                "'hurdle_lognormal', and the terms of the log numbers in `zero`, such as '~ .'."
            )
        if is_empty and self.default_formula != "0":
            raise ValueError(
                f"zero={formula!r} leaves out the zeros, which a '{self.prefix}_' family needs."
            )

    def modelled(self, family: DeclaredFamily, predictor: Predictor) -> DeclaredFamily:
        if self.are_hurdle:
            return Hurdle(family, predictor, link=self.link)
        return ZeroInflated(family, predictor)

    def left_out(self, family: DeclaredFamily, y: Array, name: str) -> DeclaredFamily:
        """The family of the response `name`, which has no predictor for its zeros."""
        if self.prefix != "truncated":
            return family
        remedy = "To model them too, pass `zero`, such as zero='~ 1'."
        refuse_rows(y == 0, y, f"A truncated family has no zeros, but {name} does", remedy)
        return Hurdle(family, CERTAIN)


@dataclass(frozen=True, eq=False)
class ZeroMixture:
    """PyMC writes both as a mixture of a zero and, with probability `psi`, an `inner` one."""

    prefix: str
    psi: TensorVariable
    inner: TensorVariable

    @classmethod
    def of(cls, rv: TensorVariable) -> Self | None:
        is_hurdle = "Hurdle" in type(rv.owner.op).__name__
        if not (is_hurdle or isinstance(rv.owner.op, pm.Mixture)) or len(rv.owner.inputs) != 4:
            return None
        weights, zero, inner = rv.owner.inputs[1:]
        if not (isinstance(zero.owner.op, pm.DiracDelta) and is_number(zero.owner.inputs[-1], 0)):
            return None
        if is_hurdle and isinstance(inner.owner.op, pm.Truncated):
            inner = untruncated(inner)
        return cls("hurdle" if is_hurdle else "zero_inflated", weights[..., 1], inner)

    def zeros(self, family: DeclaredFamily) -> Zeros | None:
        """If it is one of our models, given the family of `inner`."""
        form = family._form
        if self.prefix == "hurdle" or (form.takes_zeros and form.whole):
            return Zeros(self.prefix, type(form))
        return None
