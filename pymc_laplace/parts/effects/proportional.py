"""`propto` and `equalto`: the user's own covariance of the coefficients in each group."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.limits import limits
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term
from pymc_laplace.parts.effects.structured import with_root
from pymc_laplace.tables import inputs
from pymc_laplace.tables.ids import square
from pymc_laplace.tables.labels import is_default, shown

ROUNDING = 1e-8  # a share of the largest eigenvalue of the correlations that may be negative


@FormulaEffect("propto", "propto(0 + factor | group, K), and pass K in `context`", "groups")
def _proportional_term(term: Term, design: pd.DataFrame, K: Any) -> DeclaredEffect:
    root = _root(term, _aligned(term, design, K))
    variance = np.mean(design.to_numpy() ** 2 @ np.sum(root**2, axis=1))
    sd = term.sd(np.sqrt(variance) or 1.0)
    term.priors.notes.append(
        f"{term.name}: the covariance is its matrix times the square of its sd"
    )
    return with_root(term, design, sd * root, root.shape[1])


@FormulaEffect("equalto", "equalto(0 + factor | group, K), and pass K in `context`", "groups")
def _known_term(term: Term, design: pd.DataFrame, K: Any) -> DeclaredEffect:
    root = _root(term, _aligned(term, design, K))
    return with_root(term, design, root, root.shape[1])


def _aligned(term: Term, design: pd.DataFrame, K: Any) -> Array:
    """The rows and columns for the coefficients, by their labels if it has any."""
    k, what = design.shape[1], f"The matrix of {term.written}"
    if k > limits.exact_sites:
        raise ValueError(
            f"{term.written} has {k:,} coefficients. Use fewer, or raise pml.limits.exact_sites "
            f"(now {limits.exact_sites:,})."
        )
    if k == 1 or (term.factors and design.columns[0] == "Intercept"):
        raise ValueError(
            f"{term.written} needs a coefficient for each row of its matrix. Write a factor "
            "without an intercept, as in (0 + factor(species) | group)."
        )
    K, ids = square(K.toarray() if sparse.issparse(K) else K, "K")
    K = inputs.numbers(K, "K")
    if K.ndim != 2 or len(K) != K.shape[1]:
        raise ValueError(f"{what} must be square, but its shape is {K.shape}.")
    if ids is not None:
        known, spellings = pd.Index(map(_spelt, ids)), _spellings(term, design)
        if not known.is_unique:
            raise ValueError(f"{what} has the label {known[known.duplicated()][0]!r} twice.")
        rows = max(map(known.get_indexer, spellings), key=lambda rows: np.sum(rows >= 0))
        if rows.min() >= 0:
            return K[np.ix_(rows, rows)]
        if not is_default(ids):
            lacking = [name for name, row in zip(spellings[0], rows, strict=True) if row < 0]
            raise ValueError(
                f"{what} has no row for {shown(lacking)}. Its labels are {shown(ids)}."
            )
    if len(K) != k:
        raise ValueError(
            f"{what} has {len(K)} rows, but the data have the {k} coefficients "
            f"{shown(design.columns)}. Label it, as in pd.DataFrame(K, levels, levels), and it may "
            "have more rows, in any order."
        )
    term.priors.notes.append(
        f"{term.name}: its matrix has no labels, so its rows stand for {shown(design.columns)}"
    )
    return K


def _spelt(label: Any) -> str:
    """A file's labels may be text or floats where the data have whole numbers."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _spellings(term: Term, design: pd.DataFrame) -> list[list[str]]:
    """Of the coefficients: as levels, as we name them, and as R does."""
    ours = list(design)
    in_r = [name.replace("[", "").replace("]", "") for name in ours]
    return [ours, in_r] if term.levels is None else [list(map(_spelt, term.levels)), ours, in_r]


def _root(term: Term, K: Array) -> Array:
    """With as many columns as its rank. That is judged on the correlations, so in any units."""
    what = f"The matrix of {term.written}"
    check_finite(K, "K")
    sd = np.sqrt(np.abs(K.diagonal()))
    if not sd.any():
        raise ValueError(f"{what} has only zeros on its diagonal, so it is no covariance.")
    sd = np.where(sd > 0, sd, sd.max())
    R = K / np.outer(sd, sd)
    if np.abs(R - R.T).max() > 1e-6:
        raise ValueError(f"{what} is not symmetric. If it was only rounded, use (K + K.T) / 2.")
    values, vectors = np.linalg.eigh((R + R.T) / 2)
    if values[0] < -ROUNDING * values[-1]:
        raise ValueError(
            f"{what} is not positive semi-definite: the smallest eigenvalue of its correlations is "
            f"{values[0]:.3g}. It must be a covariance, and no distance. Check whether it was "
            "rounded."
        )
    kept = values > 1e-13 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    # The symmetric root is unique, so seeded draws do not depend on LAPACK's choice of vectors.
    return sd[:, None] * (root @ vectors.T if kept.all() else root)
