"""How one fit lies inside another, which decides the null distribution of their test.

The larger model is solved for the parameters at which it implies what the smaller one does. The
directions in which it can leave that point give the law of the statistic (Self and Liang, 1987):
chi-square if they fill a space, and an equal mixture of two if they fill half of one.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.inference.nesting.comparable import counterparts_by_part
from pymc_laplace.inference.nesting.implied import (
    Implied,
    Part,
    active_rows,
    side_by_side,
    span,
    without,
)
from pymc_laplace.inference.nesting.matching import Match, match

# Distances, as root mean squares of a vector whose entries are of about size one
EXACT = 1e-9  # where a search stops
EQUAL = 1e-6  # room for data in single precision
NEAR = 1e-3  # still clear of a boundary
NUDGE = 1e-5  # a step away from the null
REACHED = 0.03  # the share of such a step that may be left over
WEAK = 1e-2  # a slope below this share of its usual size may have vanished

ETA = "the larger lacks a covariate or an offset of the smaller, or its `eta` cannot reach it"
FAMILIES = "they have different families or links, so neither contains the other"
OTHERS = "the larger does not contain the smaller's potentials or other observed variables"
REMEDY = "Compare them with pml.compare_fits or pml.cross_validate."


class NotNestedError(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The models are not nested: {cause}. {REMEDY}")


@dataclass(frozen=True)
class Nesting:
    boundary: bool = False  # whether the null lies on one boundary
    irregular: str | None = None  # why no chi-square mixture applies


def nesting(smaller: Solution, larger: Solution, count: int) -> Nesting:
    """Or a ValueError, unless the larger contains the smaller at its estimate and around it.

    `count` is the larger's number of identifiable parameters.
    """
    if (order := counterparts_by_part(smaller, larger)) is None:
        raise NotNestedError(FAMILIES)
    for t, own in enumerate(order):
        if not np.array_equal(active_rows(smaller, t), active_rows(larger, own)):
            raise NotNestedError(ETA)
    with blas_threads(large=False):
        small, large = side_by_side(smaller, larger, order)
        if small.length != large.length or _own_names(small) != _own_names(large):
            raise ValueError(
                "It cannot be decided whether the models are nested, since their potentials or "
                "other observed variables differ in size or in the variables that only they have. "
                "Give those the same form and names in both, or use pml.compare_fits."
            )
        centre = _off_boundaries(small)
        point = _shaken(small, centre)
        found = _contain(small, large, point)
        if not np.array_equal(centre, smaller.z):
            _contain(small, large, smaller.z)
        _check_densities(small, large, point, found)
        if large.design[0].shape[1] + large.generic.rank < count:
            return Nesting(
                irregular="the parameters differ too much in size to find the boundaries"
            )
        return _null(small, large, point, found)


def _dispersion(family: Family) -> str:
    names = " and ".join(f"`{role.name}`" for role in family.roles)
    return f"the larger cannot match the dispersion {names} of the smaller's family"


def _own_names(model: Implied) -> list[str]:
    return [u.name for u in model.others.own]


def _idle(model: Implied, J: Array, share: float) -> Array:
    """The entries of z whose slope is below this share of its usual size."""
    usual = np.linalg.norm(model.generic.J, axis=0)
    return model.free[np.linalg.norm(J, axis=0) < share * usual]


def _off_boundaries(model: Implied) -> Array:
    """The estimate, with ordinary values for a variance of zero and for all that it hides."""
    z, idle = model.solution.z.copy(), _idle(model, model.fitted, WEAK)
    z[idle] = model.generic.z[idle]
    return z


def _shaken(model: Implied, z: Array) -> Array:
    """A point nearby, at which no two things agree by chance."""
    rng, steps = np.random.default_rng(0), model.design[1]
    count = len(model.free) + steps.shape[1]
    noise = rng.uniform(0.02, 0.05, count) * rng.choice([-1, 1], count)
    z = model.stepped(z, model.generic.units * noise[: len(model.free)])
    z[model.linear] += steps @ noise[len(model.free) :] * np.sqrt(model.length / (count or 1)) / 4
    return z


def _starts(small: Implied, large: Implied, point: Array) -> Iterator[Array]:
    """The smaller's values where the names agree, the larger's estimate, and then others."""
    (generic, units, *_), rng = large.generic, np.random.default_rng(0)
    named, values = generic, small.graph.natural(point)
    for u in small.graph.unknowns:
        with suppress(ValueError, KeyError):  # no such variable, or of another shape or support
            named = large.graph.to_z({u.name: values[u.name]}, named)
    yield named
    yield _off_boundaries(large)
    for spread in (0, 3, 6):
        yield large.stepped(generic, spread * units * rng.normal(size=len(units)))


def _closest(
    large: Implied, target: Array, starts: Iterator[Array], part: Part | None = None
) -> tuple[Match, float]:
    """The best match, and its distance as a root mean square."""
    size = np.sqrt(large.length)
    scale, found = max(size, float(np.linalg.norm(large.reduce(target)))), []
    for z in starts:
        found.append(match(large, target, np.where(large.linear, 0.0, z), EXACT * size, part))
        if found[-1].distance < EQUAL * scale:
            break
    best = min(found, key=lambda m: m.distance)
    return best, best.distance / scale


def _contain(small: Implied, large: Implied, point: Array) -> Match:
    """Where the larger model equals the smaller at this point."""
    found, distance = _closest(large, small(point), _starts(small, large, point))
    if distance < EQUAL:
        return found
    cause = _missing(small, large, point, found.z)
    if not found.settled or not np.isfinite(distance):
        raise ValueError(
            f"It cannot be decided whether the models are nested: it seems that {cause}, but the "
            "search for equal parameters did not end. Write the larger model as the smaller plus "
            "new terms, with the same names for the variables that they share, and centre the "
            "covariates. Or compare them with pml.compare_fits."
        )
    raise NotNestedError(cause)


def _missing(small: Implied, large: Implied, point: Array, best: Array) -> str:
    """The first part of the smaller model that the larger cannot match, even on its own."""

    def lacks(part: Part, means: Part | None = None) -> bool:
        starts = iter([best, large.generic.z])
        return not _closest(large, small(point, part), starts, means or part)[1] < EQUAL

    for t, (m, n) in enumerate(zip(small.marginals, large.marginals, strict=True)):
        where = f" in {small.graph.submodels[t].name!r}" if len(small.marginals) > 1 else ""
        if lacks(Part("family", t)):
            if m.spec.family != n.spec.family:
                return FAMILIES + where
            return _dispersion(m.spec.family) + where
        if lacks(Part("eta", t)):
            return ETA + where
        if lacks(whole := Part("effects", t)):
            means = [*(Part("effects", t, e) for e in range(len(n.spec.names))), whole]
            for e, name in enumerate(m.spec.names):
                if all(lacks(Part("effects", t, e), own) for own in means):
                    return (
                        f"the larger cannot match the smaller's effect {name!r}{where}: it lacks "
                        "that effect, has it in another form, or fixes or bounds a parameter of it"
                    )
            return (
                f"the larger's effects {list(n.spec.names)}{where} cannot match the smaller's "
                f"{list(m.spec.names)}: it ties their parameters, or has one that cannot vanish"
            )
    if lacks(Part("others")):
        return OTHERS
    return (
        "the larger ties parameters of `eta`, the dispersion, the effects or the other terms to "
        "each other, and the smaller does not"
    )


def _check_densities(small: Implied, large: Implied, point: Array, found: Match) -> None:
    """Equal variances do not make equal families. Nor does noise too small to show in a sum."""
    for t, frame in enumerate(small.frames):
        families = [model.marginals[t].spec.family for model in (small, large)]
        same = families[0] == families[1]
        if frame.probes:  # the vector holds densities already
            continue
        if same and (not frame.noise.any() or found.distance < 10 * EXACT * np.sqrt(large.length)):
            continue
        values = []
        for model, z in ((small, point), (large, found.z)):
            own = model.graph.parameters(z)[model.order[t]].family
            density = model.marginals[t].response.given(own)[frame.rows].density(frame.y)
            values.append(density.constant + density.derivatives(frame.f + 0.5, 0)[0])
        if not np.allclose(values[0], values[1], rtol=1e-2 if same else 1e-3, atol=1e-3):
            raise NotNestedError(_dispersion(families[0]) if same else FAMILIES)


def _null(small: Implied, large: Implied, point: Array, found: Match) -> Nesting:
    _, units, usual, rank = large.generic
    J = large.jacobian(found.z, units)
    # The larger can move both ways along the smaller, and wherever it has a clear slope.
    along = np.hstack([small.design[0], small.tangent(small.jacobian(point, small.generic.units))])
    along = span(without(large.design[0], along), 1e-4)
    clear = J / np.maximum(np.linalg.norm(usual, axis=0), 0.01)
    clear = span(without(along, without(large.design[0], clear)), WEAK)
    if (lost := rank - along.shape[1] - clear.shape[1]) <= 0:
        return Nesting()
    idle = {j: _owners(large, j) for j in _idle(large, J, WEAK**2)}
    owners = [owner for own in idle.values() for owner in own]
    if ("`eta`", "coefficient") in owners:
        return Nesting(irregular="the null leaves a coefficient on its bound, or unidentified")
    # A range of zero or infinity leaves the likelihood flat to every order.
    ranges = [name for name, kind in owners if kind == "range"]
    if not ranges:
        size = np.sqrt(large.length)
        inside = next((z for distance, z in found.path if distance < NEAR * size), found.z)
        J = without(large.design[0], large.jacobian(inside, units))
        J /= np.maximum(np.linalg.norm(J, axis=0), 1e-6)
        # A flat model, such as that of a whole `chol`, shows its directions best far from its edge.
        if np.linalg.norm(without(U := large.tangent(usual), J), axis=0).max() > 1e-4:
            U = np.linalg.svd(J, full_matrices=False)[0]
        U = np.linalg.svd(without(along, without(clear, U[:, :rank])), full_matrices=False)[0]
        if (result := _cone(large, found.z, inside, U[:, :lost])) is not None:
            return result
    hidden = [own[0][0] for j, own in idle.items() if own and _hidden(large, found.z, j)]
    if names := ranges or hidden:
        return Nesting(irregular=f"the null leaves parameters of {names[0]} unidentified")
    return Nesting(irregular="the null lies on several boundaries, or hides a parameter")


def _cone(large: Implied, z: Array, inside: Array, directions: Array) -> Nesting | None:
    """Try each direction both ways from z. None, unless they fill a space or half of one."""
    null, nudge = large(z), NUDGE * np.sqrt(large.length)
    normal, tried = np.zeros(len(directions)), []
    for d in np.hstack([directions, -directions]).T:
        found = match(large, null, inside, nudge / 100, shift=nudge * d)
        if found.distance > REACHED * nudge:  # it may have stuck on a plateau
            again = match(large, null, large.generic.z, nudge / 100, shift=nudge * d)
            found = min(found, again, key=lambda m: m.distance)
        if not found.settled:
            return None
        tried.append((d, found.gap / nudge))
        normal = max(normal, found.gap / nudge, key=np.linalg.norm)
    if (length := np.linalg.norm(normal)) < REACHED:
        return Nesting()
    # Outside half a space, what is left of each direction lies along the one normal.
    n = normal / length
    half = all(np.linalg.norm(gap - max(d @ n, 0) * n) < 0.1 for d, gap in tried)
    return Nesting(boundary=True) if half else None


def _hidden(model: Implied, z: Array, j: int) -> bool:
    """Whether this entry of z can take an ordinary value without changing anything."""
    moved = np.where(np.arange(len(z)) == j, model.generic.z, z)
    return bool(np.sqrt(np.mean((model(moved) - model(z)) ** 2)) < NUDGE)


def _owners(model: Implied, j: int) -> list[tuple[str, str]]:
    """The name of each part that this entry of z moves, and the kind of the parameter."""
    z, units, *_ = model.generic
    moved = model.stepped(z, 0.01 * units * (model.free == j))
    owners = []
    for term, a, b in zip(
        model.graph.submodels, *map(model.graph.parameters, (z, moved)), strict=True
    ):
        spec = term.spec
        slots = [("`eta`", "coefficient"), *((f"`{r.name}`", r.kind) for r in spec.family.roles)]
        for name, effect in zip(spec.names, spec.effects, strict=True):
            slots += [(repr(name), role.kind) for role in effect.roles]
        for slot, p, q in zip(slots, a.flat(), b.flat(), strict=True):
            if not np.array_equal(p, q, equal_nan=True):
                owners.append(slot)
    return owners
