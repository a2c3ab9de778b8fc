"""glmmTMB's structures with one correlation, or one for each lag: `cs`, `ar1` and `toep`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_laplace.core.types import Value
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term
from pymc_laplace.parts.effects import levels
from pymc_laplace.parts.effects.slopes import declare_sd
from pymc_laplace.parts.effects.structured import report, scaled_rows, with_root, with_scales

MOST_LAGS = 200  # each is a parameter, and the root costs the cube of their number


def _correlation(term: Term, name: str, least: float, labels: list[str] | None = None) -> Value:
    """Uniform over the values that give a covariance."""
    value = term.priors.declare(f"{term.name}_{name}", pm.Uniform, least, 1, labels=labels)
    if isinstance(value, Constant) and not np.all((least <= value.data) & (value.data <= 1)):
        raise ValueError(
            f"priors['{term.name}_{name}'] must lie between {least:.3g} and 1, or else "
            f"{term.written} has no covariance."
        )
    return value


def _compound_symmetry(one_sd: bool, term: Term, design: pd.DataFrame) -> DeclaredEffect:
    levels.require_several(term, design)
    levels.warn_of_contrasts(term, design)
    k, sd = design.shape[1], declare_sd(term, design, one_sd)
    rho = _correlation(term, "corr", least := -1 / (k - 1))
    # The mean of the coefficients has the eigenvalue 1 + (k - 1) rho, and their contrasts 1 - rho.
    mean = np.full((k, k), 1 / k)
    root = pt.sqrt(rho - least) * (np.sqrt(k - 1) * mean) + pt.sqrt(1 - rho) * (np.eye(k) - mean)
    return with_root(term, design, scaled_rows(sd, root))


def _autoregression(one_sd: bool, term: Term, design: pd.DataFrame) -> DeclaredEffect:
    levels.note_order(term)
    return with_scales(
        term, design, declare_sd(term, design, one_sd), _correlation(term, "rho", -1)
    )


def _toeplitz(one_sd: bool, term: Term, design: pd.DataFrame) -> DeclaredEffect:
    levels.note_order(term)
    if (k := design.shape[1]) - 1 > MOST_LAGS:
        raise ValueError(
            f"{term.written} would have {k - 1:,} correlations, and takes up to {MOST_LAGS}. Use "
            "ar1 or hetar1, which have one."
        )
    sd, lags = declare_sd(term, design, one_sd), [f"lag {lag}" for lag in range(1, k)]
    root = toeplitz_root(_correlation(term, "partial", -1, lags), k)
    report(term, "corr", root[1:, 0], lags, "lag")
    return with_root(term, design, scaled_rows(sd, root))


def toeplitz_root(partial: Value, k: int) -> Value:
    """The Cholesky factor of the correlations of a series with these partial autocorrelations.

    Any values p between -1 and 1 give one. In the basis of the innovations, a step in time is the
    Hessenberg matrix H with H[j + 1, j] = c[j + 1] and H[i, j] = -p[i] c[i + 1] ... c[j] p[j + 1]
    for i <= j, where c = sqrt(1 - p^2) and p[0] = -1. Row t of the factor is H^t e_0.
    """
    log_c = pt.log(pt.sqrt((1 - partial) * (1 + partial)) + 1e-300)  # finite on a boundary too
    i, j = np.indices((k, k))
    total = pt.concatenate([np.zeros(1), pt.cumsum(log_c)])
    products = pt.exp(total[np.maximum(j, np.minimum(i, j + 1))] - total[np.minimum(i, j)])
    p = pt.concatenate([-np.ones(1), partial, np.zeros(1)])
    step = (products * (1.0 * (i == j + 1) - p[i] * p[j + 1] * (1.0 * (i <= j)))).T
    root = pt.as_tensor(np.eye(1, k))
    for _ in range((k - 1).bit_length()):  # each round doubles the rows
        root, step = pt.concatenate([root, pt.dot(root, step)]), pt.dot(step, step)
    return root[:k]


def _register(declare: Callable[..., DeclaredEffect], with_sds: str, with_one_sd: str) -> None:
    for name, one_sd in (with_sds, False), (with_one_sd, True):
        FormulaEffect(name, f"{name}(0 + factor | group)", "groups")(partial(declare, one_sd))


_register(_compound_symmetry, "cs", "homcs")
_register(_autoregression, "hetar1", "ar1")
_register(_toeplitz, "toep", "homtoep")
