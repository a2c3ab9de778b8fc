"""`CAR`, `ICAR` and `BYM2`."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.priors.areal import Convolution, Intrinsic, Map, Proper
from pymc_laplace.core.roles import SHARE, Role, Support
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import SIGMA, EffectForm, Labels, index_and_labels
from pymc_laplace.declaring.effect_readers import (
    EffectReading,
    FormulaEffect,
    ModelPoint,
    Term,
    UnreadableError,
    effect_pattern,
)
from pymc_laplace.declaring.explicit import Colouring, Declarer
from pymc_laplace.parts.effects.markov import IntrinsicMap, ProperMap
from pymc_laplace.tables import inputs
from pymc_laplace.tables.adjacency import adjacency
from pymc_laplace.tables.inputs import shapes
from pymc_laplace.tensors.graphs import parameters, unspread
from pymc_laplace.tensors.probe import drawn_sources

SOFT_SUM = 0.001  # pm.ICAR's default for the spread of its mean, which stands for none
_PROPER = Support(-1, 1, False, "lie strictly between -1 and 1; for alpha = 1, use pml.ICAR")


class _Map(EffectForm):
    data_names, dimension, source = ("index", "edges", "strengths", "areas"), "area", "`W`"
    varies_by_place = True
    prior: ClassVar[type[Proper | Intrinsic]]

    def build(self, data: Columns, active: Array) -> Structure:
        prior = self.prior(data["edges"], data["strengths"], int(data["areas"]))
        return self.lookup(prior, data["index"])

    def note(self, prior: Map, labels: Labels) -> str:
        sizes = np.bincount(prior.block)
        counts = {
            "area": prior.areas,
            "connected component": len(sizes),
            "island": (sizes == 1).sum(),
        }
        note = ", ".join(f"{n:,} {word}{'' if n == 1 else 's'}" for word, n in counts.items())
        if prior.constraints and len(sizes) > 1:
            note += "; the smooth part sums to zero in each component"
        return note


class _CAR(_Map):
    prior, roles = Proper, (SIGMA, Role("alpha", "fraction", _PROPER))

    def explicit(self, prior: Map, params: Columns, declare: Declarer) -> Any:
        proper, alpha = ProperMap(prior), [params["alpha"]]
        if declare.centered:
            x = proper.around(declare.raw, declare.centre(), params["sigma"], alpha, declare.dims)
        else:
            x = params["sigma"] * proper.around(declare.raw, 0.0, 1.0, alpha, declare.dims)
        return declare.named(x)

    def whitened(self, prior: Map, params: Columns) -> Colouring:
        proper = ProperMap(prior)
        return Colouring(prior.areas, lambda z: params["sigma"] * proper.colour(z, params["alpha"]))


class _ICAR(_Map):
    prior, roles = Intrinsic, (SIGMA,)

    def explicit(self, prior: Map, params: Columns, declare: Declarer) -> Any:
        icar, sigma = IntrinsicMap(prior), params["sigma"]
        if declare.centered:
            centre = declare.centre()
            x = icar.around(declare.raw, centre - icar.means(centre), sigma, [], declare.dims)
        else:
            x = sigma * icar.around(declare.raw, 0.0, 1.0, [], declare.dims)
        return declare.named(x - icar.means(x))

    def whitened(self, prior: Map, params: Columns) -> Colouring:
        root = IntrinsicMap(prior).root()
        return Colouring(prior.areas, lambda z: params["sigma"] * pt.dot(root, z))


class _BYM2(_Map):
    prior, roles = Convolution, (SIGMA, Role("rho", "fraction", SHARE))

    def explicit(self, prior: Map, params: Columns, declare: Declarer) -> Any:
        sigma, rho = params["sigma"], params["rho"]
        icar = IntrinsicMap(prior)
        x = sigma * icar.around(declare.raw, 0.0, 1.0, [], declare.dims)
        smooth = (x - icar.means(x)) * pt.sqrt(rho) * icar.typical_variance() ** -0.5
        return declare.independent(smooth, sigma * pt.sqrt(1 - rho), declare.noise)

    def whitened(self, prior: Map, params: Columns) -> Colouring:
        sigma, rho = params["sigma"], params["rho"]
        icar = IntrinsicMap(prior)
        root, n = icar.root() / icar.typical_variance()[:, None] ** 0.5, prior.areas
        return Colouring(
            2 * n, lambda z: sigma * (pt.sqrt(rho) * pt.dot(root, z[:n]) + pt.sqrt(1 - rho) * z[n:])
        )


def _map_data(rows: Any, edges: Array, strengths: Array, areas: int) -> Columns:
    return {
        "index": rows,
        "edges": pt.constant(edges, dtype="int64"),
        "strengths": inputs.tensor(strengths, "W"),
        "areas": pt.constant(areas, dtype="int64"),
    }


class _Areal(DeclaredEffect):
    def __init__(self, form: _Map, index: Any, W: Any, **params: Any) -> None:
        if isinstance(W, Variable):
            raise TypeError("`W` cannot be swapped. Pass the matrix itself, not a pm.Data.")
        edges, strengths, areas, ids = adjacency(W)
        rows, labels = index_and_labels(index, ids, "`W`")
        data = _map_data(rows, edges, strengths, areas)
        if shapes(W) is not None and len((touching := adjacency(W, snap=0))[1]) < len(strengths):
            labels = replace(labels, legacy=(form, _map_data(rows, *touching[:3])))
        values = {name: inputs.scalar_tensor(value, name) for name, value in params.items()}
        super().__init__(form, data, values, labels, index=index)


class CAR(_Areal):
    """A proper conditional autoregression, with precision `(D - alpha W) / sigma**2`.

    Parameters
    ----------
    index
        The area of each observation: its id in `W`, or its position there, counted from 0. Areas
        may have no data.
    W
        A symmetric adjacency matrix, dense or sparse; a libpysal graph; or a GeoSeries of polygons,
        which are neighbours where they touch, or nearly. The ids are a graph's own, or a frame's
        index. `D` holds the row sums. An island is independent, with standard deviation `sigma`.
    sigma
        The scale.
    alpha
        The dependence, strictly between -1 and 1.

    References
    ----------
    Besag, J. (1974). Spatial interaction and the statistical analysis of lattice systems.
    *Journal of the Royal Statistical Society, Series B* 36, 192–236.

    Examples
    --------
    Four areas in a row. The third has no data, and borrows from its neighbours:

    >>> W = np.eye(4, k=1) + np.eye(4, k=-1)
    >>> with pm.Model() as model:
    ...     area = pml.CAR([0, 1, 3], W, pm.HalfNormal("sigma"), alpha=0.9)
    ...     y = pml.GLMM("y", pml.Poisson(), 1.5, {"area": area}, observed=[1, 4, 15])
    >>> pml.fit(model).effects()["area"]["mean"].round(1).tolist()
    [-0.9, -0.2, 0.4, 1.1]
    """

    def __init__(self, index: Any, W: Any, sigma: Any, alpha: Any) -> None:
        super().__init__(_CAR(), index, W, sigma=sigma, alpha=alpha)


class ICAR(_Areal):
    """An intrinsic autoregression, with precision `(D - W) / sigma**2`.

    It sums to exactly zero in each connected component.

    Parameters
    ----------
    index, W
        The area of each observation, and which areas are neighbours, as in `CAR`.
    sigma
        The scale. Given its neighbours, an area with `d` of them has variance `sigma**2 / d`.

    References
    ----------
    Besag, J., York, J. and Mollié, A. (1991). Bayesian image restoration, with two
    applications in spatial statistics. *Annals of the Institute of Statistical Mathematics*
    43, 1–20.

    Examples
    --------
    Four areas in a row:

    >>> W = np.eye(4, k=1) + np.eye(4, k=-1)
    >>> with pm.Model() as model:
    ...     effects = {"area": pml.ICAR([0, 1, 2, 3], W, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), effects, observed=[1, 4, 9, 15])
    >>> pml.fit(model).effects()["area"]["mean"].round(1).tolist()
    [-1.0, -0.3, 0.4, 0.9]
    """

    def __init__(self, index: Any, W: Any, sigma: Any) -> None:
        super().__init__(_ICAR(), index, W, sigma=sigma)


class BYM2(_Areal):
    """A scaled `ICAR` plus independent noise, as by Riebler and others (2016).

    Parameters
    ----------
    index, W
        As in `CAR`.
    sigma
        The total standard deviation.
    rho
        The spatial share of the variance, from 0 to 1.

    References
    ----------
    Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial
    model for disease mapping that accounts for scaling. *Statistical Methods in Medical
    Research* 25, 1145–1165.

    Examples
    --------
    Relative risks in four areas in a row, from the cases observed and expected:

    >>> W = np.eye(4, k=1) + np.eye(4, k=-1)
    >>> cases, expected = [1, 4, 9, 15], [4.0, 6.0, 7.0, 5.0]
    >>> with pm.Model() as model:
    ...     area = pml.BYM2([0, 1, 2, 3], W, pm.HalfNormal("sigma"), rho=0.8)
    ...     y = pml.GLMM("y", pml.Poisson(), np.log(expected), {"area": area}, observed=cases)
    >>> np.exp(pml.fit(model).effects()["area"]["mean"]).round(1).tolist()
    [0.4, 0.7, 1.3, 2.6]
    """

    def __init__(self, index: Any, W: Any, sigma: Any, rho: Any) -> None:
        super().__init__(_BYM2(), index, W, sigma=sigma, rho=rho)


_USAGE = "the areas and their map, as in bym2(county, W)"


@FormulaEffect("car", _USAGE, "labels")
def _car_term(term: Term, W: Any) -> CAR:
    return CAR(term.places, W, term.sd(), term.parameter("alpha", pm.Uniform, 0, 1))


@FormulaEffect("icar", _USAGE, "labels")
def _icar_term(term: Term, W: Any) -> ICAR:
    return ICAR(term.places, W, term.sd())


@FormulaEffect("bym2", _USAGE, "labels")
def _bym2_term(term: Term, W: Any) -> BYM2:
    return BYM2(term.places, W, term.sd(), term.parameter("share", pm.Uniform, 0, 1))


@effect_pattern(pm.CAR)
def _read_car(rv: TensorVariable, point: ModelPoint) -> EffectReading:
    mu, W, alpha, tau = parameters(rv)[:4]
    W, sigma = _fixed_map(W, rv, point), unspread(tau) ** -0.5
    return EffectReading(
        mu, [alpha, tau], lambda index, scale: CAR(index, W, scale * sigma, unspread(alpha))
    )


@effect_pattern(pm.ICAR)
def _read_icar(rv: TensorVariable, point: ModelPoint) -> EffectReading:
    W, sigma, soft = parameters(rv)
    W = _fixed_map(W, rv, point)
    if drawn_sources([sigma]):
        raise UnreadableError(
            "the density of pm.ICAR lacks its normalising factor in `sigma`, so a free `sigma` "
            "does not act as a standard deviation there. Write sigma * pm.ICAR(name, W=W)."
        )
    if (components := connected_components(W, directed=False)[0]) > 1:
        raise UnreadableError(
            f"its map has {components} separate parts, between which pm.ICAR has no proper prior. "
            "pml.ICAR and pml.BYM2 take such maps."
        )
    if drawn_sources([soft]) or point.freeze(soft).max() > 1.0001 * SOFT_SUM:
        raise UnreadableError(
            f"its `zero_sum_stdev` is above {SOFT_SUM}, so it has no sum of zero."
        )
    return EffectReading(
        pt.constant(0.0), [], lambda index, scale: ICAR(index, W, scale * unspread(sigma))
    )


def _fixed_map(W: TensorVariable, rv: TensorVariable, point: ModelPoint) -> sparse.csr_array:
    if drawn_sources([W]) or len(point.shape(rv)) != 1:
        raise UnreadableError("only one map, with a fixed `W`, can be read.")
    values = point.freeze(W)
    values = values if sparse.issparse(values) else values.reshape(values.shape[-2:])
    matrix = sparse.csr_array(values, dtype=float)
    if islands := np.flatnonzero(matrix.sum(axis=0) == 0).tolist():
        raise UnreadableError(
            f"the areas {islands[:5]} have no neighbours, so PyMC gives them no proper prior. "
            "pml.CAR, pml.ICAR and pml.BYM2 take islands."
        )
    return matrix
