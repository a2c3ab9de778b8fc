"""How one fit lies inside another, which decides the null distribution of their test.

Each block of the larger model is solved for the parameters at which it says what the smaller does.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.inference.comparable import counterpart_submodels
from pymc_laplace.inference.implied.aspects import Aspect, Reading, SubmodelReading, Yardstick
from pymc_laplace.inference.implied.blocks import Block, linked
from pymc_laplace.inference.nesting.laws import SEVERAL, Nesting, law_at
from pymc_laplace.inference.nesting.matching import Match, closest

# Distances between vectors of about length one
EXACT = 1e-9  # where a search stops
EQUAL = 1e-6  # room for data in single precision

ETA = "the larger lacks a covariate or an offset of the smaller, or its `eta` cannot reach it"
FAMILIES = "they have different families or links, so neither contains the other"
FORM = "it lacks that effect, has it in another form, or fixes or bounds a parameter of it"
OTHERS = "the larger does not contain the smaller's potentials or other observed variables"
REMEDY = "Compare them with pml.compare_fits or pml.cross_validate."


class NotNestedError(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The models are not nested: {cause}. {REMEDY}")


def nesting(smaller: Solution, larger: Solution, count: int) -> Nesting:
    """Or a ValueError, unless the larger contains the smaller at its estimate and around it.

    `count` is the larger's number of identifiable parameters.
    """
    with blas_threads(large=False):
        small, large = _readings(smaller, larger)
        # The smaller's linear coefficients are all moved a little off their estimates.
        (rows, columns), predictor = small.columns.shape, smaller.problem.predictor
        shift = small.columns @ _jitter(columns) * np.sqrt(rows) / 4
        shift += small.read_rows(predictor.eta(smaller.z) - predictor.eta(small.estimate))
        ours, theirs = small.aspects(large.columns, shift), large.aspects(large.columns)
        pairs = [
            BlockPair(
                Block(small, [ours[k] for k in block]), Block(large, [theirs[k] for k in block])
            )
            for block in linked(theirs)
        ]
        laws = [pair.law() for pair in pairs]
    if large.columns.shape[1] + sum(pair.large.rank for pair in pairs) < count:
        return Nesting(irregular="the parameters differ too much in size to find the boundaries")
    if reasons := [law.irregular for law in laws if law.irregular]:
        return Nesting(irregular=next((r for r in reasons if r != SEVERAL), SEVERAL))
    boundaries = sum(law.boundary for law in laws)
    return Nesting(irregular=SEVERAL) if boundaries > 1 else Nesting(boundary=boundaries == 1)


def _readings(smaller: Solution, larger: Solution) -> tuple[Reading, Reading]:
    """Whose aspects compare entry by entry."""
    if (order := counterpart_submodels(smaller, larger)) is None:
        raise NotNestedError(FAMILIES)
    yardsticks = {t: Yardstick([(smaller, s), (larger, t)]) for s, t in enumerate(order)}
    for t, yardstick in yardsticks.items():
        weights = larger.problem.glm.weights[larger.problem.predictor.rows(t)]
        if not np.array_equal(yardstick.rows, np.flatnonzero(weights)):
            raise NotNestedError(ETA)
    small = Reading(smaller, dict(enumerate(yardsticks.values())), penalties=True)
    large = Reading(larger, yardsticks, penalties=True)
    if small.others.signature != large.others.signature:
        raise ValueError(
            "It cannot be decided whether the models are nested, since their potentials or "
            "other observed variables differ in size or in the variables that only they have. "
            "Give those the same form and names in both, or use pml.compare_fits."
        )
    return small, large


def _jitter(count: int) -> Array:
    rng = np.random.default_rng(0)
    return rng.uniform(0.02, 0.05, count) * rng.choice([-1, 1], count)


class BlockPair:
    """The same aspects of the two models."""

    def __init__(self, small: Block, large: Block) -> None:
        self.small, self.large, self.tolerance = small, large, EQUAL
        if any(aspect.kind == "eta" for aspect in large.aspects):
            self.tolerance += (small.reading.rounding + large.reading.rounding) / 10

    def law(self) -> Nesting:
        """At an ordinary point of the smaller, near its estimate."""
        small, point = self.small, self.small.reading.estimate
        along = np.zeros((len(small.weights), 0))
        if small.rank:
            # A variance of zero, and all that it hides, would let a model without it pass.
            generic, near = small.generic, small.ordinary(point)
            if not np.array_equal(near, point):
                self._contain(point)
            point = small.stepped(near, generic.units * _jitter(len(small.entries)))
            along = small.tangent(point, generic.units).basis
        null = self._contain(point)
        return law_at(self.large, null, along) if self.large.rank > small.rank else Nesting()

    def _closest(self, point: Array) -> tuple[Match, bool]:
        """And whether that is close enough."""
        target = self.small(point)
        enough = self.tolerance * max(1.0, float(np.linalg.norm(target)))
        match = closest(self.large, target, self._starts(point), EXACT, enough)
        return match, match.distance < enough

    def _starts(self, point: Array) -> Iterator[Array]:
        """The smaller's values where the names agree, and then others."""
        large, generic, rng = self.large, self.large.generic, np.random.default_rng(0)
        graph, named = large.reading.graph, generic.z
        values = self.small.reading.graph.natural(point)
        for u in self.small.reading.graph.unknowns:
            if np.isin(self.small.entries, range(u.span.start, u.span.stop)).any():
                with suppress(ValueError, KeyError):  # no such variable, or of another shape
                    named = graph.to_z({u.name: values[u.name]}, named)
        yield np.where(large.reading.linear, 0.0, named)
        yield large.ordinary(large.reading.estimate)
        for spread in (0, 3, 6):
            step = spread * generic.units * rng.normal(size=len(large.entries))
            yield large.stepped(generic.z, step)

    def _contain(self, point: Array) -> Match:
        """Where the larger equals the smaller at this point."""
        match, equal = self._closest(point)
        if equal:
            if match.distance > 10 * EXACT:
                self._check_noise(point, match.z)
            return match
        cause = self._missing(point)
        if not match.settled or not np.isfinite(match.distance):
            raise ValueError(
                f"It cannot be decided whether the models are nested: it seems that {cause}, but "
                "the search for equal parameters did not end. Write the larger model as the "
                "smaller plus new terms, with the same names for the variables that they share, "
                "and centre the covariates. Or compare them with pml.compare_fits."
            )
        raise NotNestedError(cause)

    def _check_noise(self, point: Array, z: Array) -> None:
        """It may be too small to show in a sum with the effects."""
        for k in (aspect.submodel for aspect in self.large.aspects if aspect.kind == "effects"):
            ours, theirs = self.small.reading.submodels[k], self.large.reading.submodels[k]
            if ours.yardstick.has_noise:
                gap = ours.family(whole=True).values(point) - theirs.family(whole=True).values(z)
                if not np.abs(gap).max() < 1e-2:
                    raise NotNestedError(_family_cause(ours, theirs))

    def _missing(self, point: Array) -> str:
        """The first part of the smaller model that the larger cannot match, even on its own."""
        small, large = self.small.reading, self.large.reading

        def lacks(ours: Aspect, theirs: Aspect) -> bool:
            return not BlockPair(Block(small, [ours]), Block(large, [theirs]))._closest(point)[1]

        for aspect, other in zip(self.small.aspects, self.large.aspects, strict=True):
            ours, theirs = small.submodels[aspect.submodel], large.submodels[aspect.submodel]
            where = f" in {ours.record.name!r}" if len(small.submodels) > 1 else ""
            if aspect.kind == "family" and lacks(ours.family(True), theirs.family(True)):
                return _family_cause(ours, theirs) + where
            if aspect.kind in ("eta", "others") and lacks(aspect, other):
                return ETA if aspect.kind == "eta" else OTHERS
            names, others = list(ours.record.effects), list(theirs.record.effects)
            if aspect.kind == "effects" and lacks(ours.effects(names), theirs.effects(others)):
                means = [*(theirs.effects([name]) for name in others), theirs.effects(others)]
                for name in names:
                    if all(lacks(ours.effects([name]), effects) for effects in means):
                        return (
                            f"the larger cannot match the smaller's effect {name!r}{where}: {FORM}"
                        )
                return (
                    f"the larger's effects {others}{where} cannot match the smaller's {names}: "
                    "it ties their parameters, or has one that cannot vanish"
                )
        return (
            "the larger ties parameters of `eta`, the dispersion, the effects or the other terms "
            "to each other, and the smaller does not"
        )


def _family_cause(ours: SubmodelReading, theirs: SubmodelReading) -> str:
    family = ours.marginal.spec.family
    if family != theirs.marginal.spec.family or not family.roles:
        return FAMILIES
    names = " and ".join(f"`{role.name}`" for role in family.roles)
    return f"the larger cannot match the dispersion {names} of the smaller's family"
