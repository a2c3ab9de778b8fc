"""A term such as `(1 + x | g)`."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Reader
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.formulas.columns import Groups
from pymc_laplace.formulas.effects.base import FormulaEffect, spread
from pymc_laplace.formulas.matrices import Matrix
from pymc_laplace.formulas.priors import WIDE, Priors
from pymc_laplace.formulas.redundancy import Redundancy
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Bar
from pymc_laplace.formulas.transforms import SQUARE_BYTES
from pymc_laplace.parts.effects.grouped import Grouped


class GroupTerm(FormulaEffect):
    def __init__(self, term: Bar, groups: Groups, scope: Scope) -> None:
        self.correlated, self.groups, self.legacy = term.correlated, groups, scope.legacy
        self.matrix = Matrix(term.left, scope)
        self.columns = [*groups.columns, *self.matrix.columns]
        self.names = groups.label, f"{term.left.replace(' ', '').replace('`', '')}|{groups.label}"

    def declare(self, name: str, frame: pd.DataFrame, priors: Priors) -> DeclaredEffect:
        Z, labels, terms = self.matrix.fit(frame), self.groups(frame), self.matrix.labels
        if not terms:
            raise ValueError(f"The term for {self.groups.label} has no coefficient.")
        if terms == ["Intercept"]:
            return Grouped(labels, priors.sd(f"{name}_sd"))
        self._check_size(*Z.shape)
        design = pd.DataFrame(Z, frame.index, terms)
        if len(terms) == 1:
            return Grouped(labels, priors.sd(f"{name}_sd", spread(Z)[0]), design)
        if not self.correlated:
            return Grouped(labels, priors.sd(f"{name}_sd", _reach(Z, terms), terms), design)
        return Grouped(labels, design=design, chol=self._root(name, Z, terms, priors))

    def _check_size(self, rows: int, k: int) -> None:
        parameters = k * (k + 1) // 2 if self.correlated else k
        require_memory(
            SQUARE_BYTES * parameters**2 + 8 * rows * k**2,
            f"The term ({self.matrix.text} | {self.groups.label}), with {k:,} coefficients,",
            "For a factor with many levels, write (1 | group:factor)",
        )

    def _root(self, name: str, Z: Array, terms: list[str], priors: Priors) -> Any:
        """Of the covariance of the coefficients. It declares their sds and correlations too."""
        sd, corr, k = priors.name(f"{name}_sd"), priors.name(f"{name}_corr"), len(terms)
        as_written = self.legacy or sd in priors.given
        whitening = None if as_written else _whitening(Z)
        reach = _reach(Z, terms) if whitening is None else np.ones(k)
        scales = priors.prior(sd, pm.HalfNormal, WIDE * priors.unit / reach, labels=terms)
        eta = priors.given.get(corr, 1.0)
        if not (isinstance(scales, Variable) and scales.owner) or not (
            isinstance(eta, int | float) and eta > 0
        ):
            raise ValueError(
                f"The coefficients of {name!r} are correlated, so priors[{sd!r}] must be a "
                f"distribution, and priors[{corr!r}] the positive `eta` of an LKJ distribution."
            )
        priors.lines[corr], dims = f"~ LKJ({eta:g})", None
        if whitening is not None:
            entries = [f"{a}, {b}" for a, b in zip(*np.tril_indices(k), strict=True)]
            dims = priors.dimension(f"{name}_chol_entry", entries)
            priors.remarks.add(f"The priors of {sd} and {corr} are for centred and scaled columns.")
        chol = priors.name(f"{name}_chol")
        if sd in priors.given or corr in priors.given:
            priors.chosen.add(chol)
        packed = pm.LKJCholeskyCov(chol, eta, k, scales, compute_corr=False, dims=dims)
        root, (i, j) = pm.math.expand_packed_triangular(k, packed), np.triu_indices(k, 1)
        root = root if whitening is None else pt.dot(whitening, root)
        norms = pt.sqrt((root**2).sum(axis=1))
        pairs = [f"{terms[a]}, {terms[b]}" for a, b in zip(i, j, strict=True)]
        pm.Deterministic(sd, norms, dims=priors.dimension(f"{sd}_level", terms))
        shares = (root @ root.T)[i, j] / (norms[i] * norms[j])
        pm.Deterministic(corr, shares, dims=priors.dimension(f"{corr}_pair", pairs))
        return root

    def readers(self) -> list[Reader]:
        labels, design = (Reader(source.columns, source) for source in (self.groups, self.matrix))
        return [labels] if self.matrix.labels == ["Intercept"] else [labels, design]


def _reach(Z: Array, terms: list[str]) -> Array:
    """How far each coefficient moves the predictor. Beside an intercept, that is about a mean."""
    if terms[0] != "Intercept":
        return spread(Z)
    means = Z[:, 1:].mean(axis=0)
    slopes = spread(Z[:, 1:] - means)
    return np.append((1 + np.sum((means / slopes) ** 2)) ** -0.5, slopes)


def _whitening(Z: Array) -> Array | None:
    """The upper triangle T for which the columns of Z T are orthogonal, with mean squares of 1."""
    if Redundancy.of(Z, list(range(Z.shape[1]))).dropped.size:
        return None
    R: Any = np.linalg.qr(Z / np.sqrt(len(Z)), mode="r")
    return np.triu(np.linalg.inv(R * np.sign(R.diagonal())[:, None]))
