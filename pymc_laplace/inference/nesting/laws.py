"""The law of a likelihood ratio, from the directions in which a model can leave the null.

It is chi-square if they fill a space, and an equal mixture of two if they fill half of one (Self
and Liang, 1987).
"""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.roles import Kind
from pymc_laplace.core.types import Array
from pymc_laplace.inference.implied.aspects import without
from pymc_laplace.inference.implied.blocks import WEAK, Block
from pymc_laplace.inference.nesting.matching import Match, closest

NUDGE = 1e-5  # a step away from the null
REACHED = 0.03  # the share of such a step that may be left over
SEVERAL = "the null lies on several boundaries, or hides a parameter"


@dataclass(frozen=True)
class Nesting:
    boundary: bool = False  # whether the null lies on one boundary
    irregular: str | None = None  # why no chi-square mixture applies


def law_at(block: Block, null: Match, along: Array) -> Nesting:
    """The block can move both ways `along` the smaller model, and where it has a clear slope."""
    generic = block.generic
    slopes = block.slopes(null.z, generic.units)
    # A null that lies at an infinite z, as a line does within c tanh(d x), blows up some slopes.
    sizes = np.linalg.norm([generic.slopes, slopes], axis=1).max(axis=0, initial=0.01)
    clear = without(along, slopes / sizes)
    U, shares, _ = np.linalg.svd(clear, full_matrices=False)
    two_way = np.hstack([along, U[:, shares > WEAK]])
    if (lost := block.rank - two_way.shape[1]) <= 0:
        return Nesting()
    idle = {j: _moved_by(block, j) for j in block.idle(slopes, WEAK**2)}
    moved = [parameter for parameters in idle.values() for parameter in parameters]
    if any(parameter.kind is None for parameter in moved):
        return Nesting(irregular="the null leaves a coefficient on its bound, or unidentified")
    # A range of zero or infinity leaves the likelihood flat to every order.
    if not (hidden := [parameter for parameter in moved if parameter.kind == "range"]):
        U = np.linalg.svd(without(two_way, _tangent(block, null)), full_matrices=False)[0]
        if law := _cone(block, null, U[:, :lost]):
            return law
        hidden = [p for j in idle if _is_hidden(block, null.z, j) for p in idle[j]]
    if hidden:
        return Nesting(irregular=f"the null leaves parameters of {hidden[0].owner} unidentified")
    return Nesting(irregular=SEVERAL)


def _tangent(block: Block, null: Match) -> Array:
    """An orthonormal basis of the block's directions, just inside any boundary."""
    slopes = block.slopes(null.inside, block.generic.units)
    slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-6)
    # A flat model, such as that of a whole `chol`, shows its directions best far from its edge.
    if np.linalg.norm(without(block.generic.basis, slopes), axis=0).max() < 1e-4:
        return block.generic.basis
    return np.linalg.svd(slopes, full_matrices=False)[0][:, : block.rank]


def _cone(block: Block, null: Match, directions: Array) -> Nesting | None:
    """Try each direction both ways. None, unless they fill a space or half of one."""
    tried, gaps, centre = np.hstack([directions, -directions]).T, [], block(null.z)
    for direction in tried:
        starts = null.inside, block.generic.z  # the first may stick on a plateau
        match = closest(block, centre + NUDGE * direction, starts, NUDGE / 100, REACHED * NUDGE)
        if not match.settled:
            return None
        gaps.append(match.gap / NUDGE)
    lengths = np.linalg.norm(gaps, axis=1)
    if lengths.max() < REACHED:
        return Nesting()
    # Outside half a space, what is left of each direction lies along the one normal.
    normal = gaps[lengths.argmax()] / lengths.max()
    errors = gaps - np.outer(np.maximum(tried @ normal, 0), normal)
    return Nesting(boundary=True) if np.linalg.norm(errors, axis=1).max() < 0.1 else None


def _is_hidden(block: Block, z: Array, j: int) -> bool:
    """Whether this entry of z can take an ordinary value without changing anything."""
    moved = np.where(np.arange(len(z)) == j, block.generic.z, z)
    return bool(np.linalg.norm(block(moved) - block(z)) < NUDGE)


@dataclass(frozen=True)
class _Parameter:
    owner: str  # as a message names it
    kind: Kind | None  # None for a fixed part


def _moved_by(block: Block, j: int) -> list[_Parameter]:
    """The parameters of the record that this entry of z changes."""
    graph, generic, parameters = block.reading.graph, block.generic, []
    for submodel in graph.submodels:
        parameters.append(_Parameter("`eta`", None))
        parameters += [_Parameter(f"`{role.name}`", role.kind) for role in submodel.family.roles]
        for name, effect in submodel.effects.items():
            parameters += [_Parameter(repr(name), role.kind) for role in effect.roles.values()]
    points = generic.z, block.stepped(generic.z, 0.01 * generic.units * (block.entries == j))
    before, after = ([v for params in graph.parameters(z) for v in params.flat()] for z in points)
    triples = zip(parameters, before, after, strict=True)
    return [parameter for parameter, a, b in triples if not np.array_equal(a, b, equal_nan=True)]
