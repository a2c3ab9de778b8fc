"""`rr`: the coefficients of each group are loadings times d standard normal scores."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from pytensor.graph.basic import Variable
from scipy import special

from pymc_laplace.core.columns import column_norms, least_squares, scaled, sparse_if_thin
from pymc_laplace.core.errors import check_count
from pymc_laplace.core.indexing import summing
from pymc_laplace.core.types import Array, Value
from pymc_laplace.declaring.coding import Input
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term
from pymc_laplace.declaring.prior_text import as_numbers
from pymc_laplace.declaring.priors import WIDE, Priors
from pymc_laplace.parts.effects import levels
from pymc_laplace.parts.effects.loadings import Anchored, RotatedNormal
from pymc_laplace.parts.effects.slopes import (
    check_parameter_count,
    reach,
    report_covariance,
    whitening,
)
from pymc_laplace.parts.effects.structured import report, with_root
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import aligned, encode, shown
from pymc_laplace.tensors.graphs import parameters
from pymc_laplace.tensors.probe import probe

LISTED = 8  # coefficients, up to which the correlation of each pair is reported


@FormulaEffect("rr", "rr(0 + factor | group, d=2)", "groups")
def _reduced_rank_term(
    term: Term, design: pd.DataFrame, d: int = 2, anchors: Any = None
) -> DeclaredEffect:
    check_count("d", d, 1)
    levels.require_several(term, design)
    levels.require_rows(term, design)
    if d > (k := design.shape[1]):
        raise ValueError(f"{term.written} has {k} coefficients, so `d` can be {k} at most.")
    check_parameter_count(term, k * d - d * (d - 1) // 2)
    priors, columns = term.priors, list(design)
    name = priors.name(f"{term.name}_loadings")
    if name in priors.given and not isinstance(priors.given[name], Variable):
        root = _fixed(name, term, design, d, anchors)
    else:
        root = _declare(name, term, design, d, anchors)
    if d > 1 and k <= LISTED:
        sd, corr = priors.name(f"{term.name}_sd"), priors.name(f"{term.name}_corr")
        report_covariance(priors, sd, corr, root, columns)
    else:
        report(term, "sd", pt.sqrt((root**2).sum(axis=1)), columns)
        priors.notes.append(f"{term.name}: fit.covariance({term.name!r}) gives the correlations")
    return with_root(term, design, root, d)


def _fixed(name: str, term: Term, design: pd.DataFrame, d: int, anchors: Any) -> Value:
    what, labels = f"priors[{name!r}]", term.levels or tuple(design)
    values = inputs.numbers(aligned(term.priors.given[name], 0, labels, what), what)
    if values.shape != (len(labels), d) or anchors is not None:
        raise ValueError(
            f"To hold the loadings fixed, {what} must have the shape {(len(labels), d)}, and the "
            "term no `anchors`. For their prior, give pm.Normal.dist(0, sigma)."
        )
    term.priors.lines[name] = f"= {as_numbers(values, 6)}"
    return pt.constant(values)


def _declare(name: str, term: Term, design: pd.DataFrame, d: int, anchors: Any) -> Value:
    priors, Z, columns = term.priors, design.to_numpy(), list(design)
    # A row's loadings add up to a standard deviation like that of any other effect.
    sigma, basis = WIDE * priors.unit / np.sqrt(d), None
    if name in priors.given:
        sigma, basis = _users_sigma(name, priors), np.eye(len(columns))
    elif term.levels is None and anchors is None:
        basis = whitening(Z)
    if basis is None:
        basis = np.diag(1 / reach(term, design))
    elif name not in priors.given:
        priors.remarks.add(f"The prior of {name} is for centred and scaled columns.")
    if anchors is None:
        rows = _best_anchors(term, sparse_if_thin(Z) @ basis, d)
    else:
        rows = _named_anchors(term, columns, anchors, d)
    priors.lines[name] = f"~ Normal(0, {sigma:.3g}), rotated"
    if not np.triu(basis, 1).any():
        named = ", ".join(columns[row] for row in rows)
        priors.notes.append(f"{term.name}: the axes of the loadings are anchored by {named}")
    dims = (
        priors.dimension(f"{name}_level", columns),
        priors.dimension(f"{name}_axis", list(range(1, d + 1))),
    )
    form = Anchored(sigma * basis, rows)
    return priors.model.register_rv(
        RotatedNormal.dist(form), name, dims=dims, default_transform=form
    )


def _users_sigma(name: str, priors: Priors) -> float:
    """Any other prior would depend on the rotation."""
    prior = priors.given[name]
    if prior.name is None and prior.owner and isinstance(prior.owner.op, pm.Normal):
        mu, sigma = map(probe, parameters(prior))
        if mu is not None and sigma is not None and not mu.any() and sigma.size == 1 and sigma > 0:
            return float(sigma.item())
    raise ValueError(
        f"priors[{name!r}] must be pm.Normal.dist(0, sigma) with one positive sigma, or a matrix "
        "of loadings to hold fixed."
    )


def _named_anchors(term: Term, columns: list[str], anchors: Any, d: int) -> Array:
    names = list(map(str, term.levels or columns))
    wanted = list(map(str, np.ravel(anchors)))
    if len(wanted) != d or len(set(wanted) & set(names)) != d:
        raise ValueError(f"`anchors` in {term.written} must name {d} of {shown(names, 8)}.")
    return np.array([names.index(name) for name in wanted])


def _best_anchors(term: Term, Z: Array, d: int) -> Array:
    """Those that follow the axes most closely, and differ most, by the ranks of the responses.

    An anchor with weak loadings leaves the rotation nearly free. The likelihood is the same then,
    but the loadings have huge errors, and their posterior is a ring.
    """
    priors = term.priors
    _, value, counts = np.unique(priors.responses, return_inverse=True, return_counts=True)
    scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(value))[value]
    if container := priors.containers.get(Input("predictor", "eta", "design")):
        X = sparse_if_thin(priors.model[container].get_value(borrow=True))
        X = scaled(X, columns=1 / column_norms(X))
        scores = scores - X @ least_squares(X, scores, 1e-10)
    group = encode(term.places)[0]
    table = summing(group, group.max() + 1) @ (Z * scores[:, None])
    table -= table.mean(axis=0)
    # A column that the fixed terms fit exactly holds only rounding error.
    table /= column_norms(table) + 1e-6 * np.linalg.norm(table)
    axes = np.linalg.eigh(table.T @ table)[1][:, : -d - 1 : -1]
    # Rounding must not decide between equals, or a saved fit would not open on another machine.
    axes = axes * np.linspace(1.001, 1, len(axes))[:, None]
    # Elimination gives each axis in turn the row that has most of it, beside the earlier anchors.
    return np.argsort(scipy.linalg.lu(axes, p_indices=True)[0])[:d]
