"""Random slopes in a formula: correlated in `us`, and independent in `diag` and `homdiag`."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_laplace.compat import shared_rng
from pymc_laplace.core.limits import SMALL_BLOCK, require_memory
from pymc_laplace.core.types import Array, Value
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term, spread
from pymc_laplace.declaring.priors import WIDE, Priors
from pymc_laplace.parts.effects import levels
from pymc_laplace.parts.effects.grouped import Grouped
from pymc_laplace.parts.effects.structured import with_scales
from pymc_laplace.tables.redundancy import Redundancy

HESSIAN_BYTES = 80  # that a fit needs for each pair of parameters


@FormulaEffect("diag", "diag(1 + x | group)", "groups")
def _independent_term(term: Term, design: pd.DataFrame) -> DeclaredEffect:
    Z, columns = design.to_numpy(), list(design)
    if columns == ["Intercept"]:
        return Grouped(term.places, term.sd())
    if len(columns) == 1:
        return Grouped(term.places, term.sd(spread(Z)[0]), design)
    sparse = term.levels is not None and len(columns) > SMALL_BLOCK
    check_parameter_count(term, len(columns), 0 if sparse else Z.size * len(columns))
    sigma = term.priors.sd(f"{term.name}_sd", _reach(Z, columns), columns)
    return with_scales(term, design, sigma) if sparse else Grouped(term.places, sigma, design)


@FormulaEffect("homdiag", "homdiag(0 + factor | group)", "groups")
def _identical_term(term: Term, design: pd.DataFrame) -> DeclaredEffect:
    if design.shape[1] == 1:
        return _independent_term(term, design)
    levels.warn_of_contrasts(term, design)
    return with_scales(term, design, declare_sd(term, design, one_sd=True))


@FormulaEffect("us", "us(1 + x | group)", "groups")
def _correlated_term(term: Term, design: pd.DataFrame) -> DeclaredEffect:
    if design.shape[1] == 1:
        return _independent_term(term, design)
    k = design.shape[1]
    check_parameter_count(term, k * (k + 1) // 2, design.size * k)
    root = _declare_root(term.name, design.to_numpy(), list(design), term.priors)
    return Grouped(term.places, design=design, chol=root)


def check_parameter_count(term: Term, parameters: int, products: int = 0) -> None:
    """`products` counts those of two entries in a row of the design, over all rows."""
    require_memory(
        HESSIAN_BYTES * parameters**2 + 8 * products,
        f"The term {term.written}, with {parameters:,} parameters,",
        "For a factor with many levels, write (1 | group:factor)",
    )


def declare_sd(term: Term, design: pd.DataFrame, one_sd: bool) -> Value:
    """That of all the coefficients, or one for each."""
    if one_sd:
        return term.sd(float(np.linalg.norm(design) / np.sqrt(len(design))) or 1.0)
    levels.require_rows(term, design)
    check_parameter_count(term, design.shape[1])
    return term.priors.sd(f"{term.name}_sd", reach(term, design), list(design))


def reach(term: Term, design: pd.DataFrame) -> Array:
    """How far each coefficient moves the predictor. That of a level moves its own rows by one."""
    return np.ones(design.shape[1]) if term.levels else _reach(design.to_numpy(), list(design))


def _declare_root(name: str, Z: Array, columns: list[str], priors: Priors) -> Any:
    """Of the covariance of the coefficients. It declares their sds and correlations too."""
    sd, corr, k = priors.name(f"{name}_sd"), priors.name(f"{name}_corr"), len(columns)
    as_written = priors.legacy or sd in priors.given
    basis = None if as_written else whitening(Z)
    sizes = _reach(Z, columns) if basis is None else np.ones(k)
    scales = priors.prior(sd, pm.HalfNormal, WIDE * priors.unit / sizes, labels=columns)
    eta = priors.given.get(corr, 1.0)
    if not (isinstance(scales, Variable) and scales.owner) or not (
        isinstance(eta, int | float) and eta > 0
    ):
        raise ValueError(
            f"The coefficients of {name!r} are correlated, so priors[{sd!r}] must be a "
            f"distribution, and priors[{corr!r}] the positive `eta` of an LKJ distribution."
        )
    priors.lines[corr], dims = f"~ LKJ({eta:g})", None
    if basis is not None:
        entries = [f"{a}, {b}" for a, b in zip(*np.tril_indices(k), strict=True)]
        dims = priors.dimension(f"{name}_chol_entry", entries)
        priors.remarks.add(f"The priors of {sd} and {corr} are for centred and scaled columns.")
    chol = priors.name(f"{name}_chol")
    if sd in priors.given or corr in priors.given:
        priors.chosen.add(chol)
    node = _lkj(k, float(eta)).owner
    packed = node.op.make_node(shared_rng(), *node.inputs[1:-1], scales).default_output()
    packed = priors.model.register_rv(packed, chol, dims=dims and (dims,))
    root = pm.math.expand_packed_triangular(k, packed)
    root = root if basis is None else pt.dot(basis, root)
    report_covariance(priors, sd, corr, root, columns)
    return root


def report_covariance(priors: Priors, sd: str, corr: str, root: Value, columns: list[str]) -> None:
    """As Deterministics with the names `sd` and `corr`."""
    norms, (i, j) = pt.sqrt((root**2).sum(axis=1)), np.triu_indices(len(columns), 1)
    pairs = [f"{columns[a]}, {columns[b]}" for a, b in zip(i, j, strict=True)]
    pm.Deterministic(sd, norms, dims=priors.dimension(f"{sd}_level", columns))
    shares = (root @ root.T)[i, j] / (norms[i] * norms[j])
    pm.Deterministic(corr, shares, dims=priors.dimension(f"{corr}_pair", pairs))


@lru_cache(maxsize=16)
def _lkj(k: int, eta: float) -> Any:
    """PyMC takes as long to build its Op as a small fit takes. The Op serves any scales."""
    scales = pm.HalfNormal.dist(size=k)
    return pm.LKJCholeskyCov.dist(n=k, eta=eta, sd_dist=scales, compute_corr=False)


def _reach(Z: Array, columns: list[str]) -> Array:
    """How far each coefficient moves the predictor. Beside an intercept, that is about a mean."""
    if columns[0] != "Intercept":
        return spread(Z)
    means = Z[:, 1:].mean(axis=0)
    slopes = spread(Z[:, 1:] - means)
    return np.append((1 + np.sum((means / slopes) ** 2)) ** -0.5, slopes)


def whitening(Z: Array) -> Array | None:
    """The upper triangle T for which the columns of Z T are orthogonal, with mean squares of 1."""
    if Redundancy.of(Z, list(range(Z.shape[1]))).dropped.size:
        return None
    R: Any = np.linalg.qr(Z / np.sqrt(len(Z)), mode="r")
    return np.triu(np.linalg.inv(R * np.sign(R.diagonal())[:, None]))
