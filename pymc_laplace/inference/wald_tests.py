"""Wald tests of the coefficients: one by one, in contrasts, and for each variable together."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.aliasing import Aliasing
from pymc_laplace.estimating.small_sample.freedom import pooled_df, t_cdf, t_quantile
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.model import reported
from pymc_laplace.model.graph import Unknown
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import shown
from pymc_laplace.tables.wide import WideFrame

Weights: TypeAlias = Mapping[str, Any] | pd.Series | pd.DataFrame


class JointTest(NamedTuple):
    chi2: float
    df: int
    den_df: float
    p: float


def _z_tests(estimate: Array, se: Array, inside: Array, df: Array) -> dict[str, Array]:
    z = estimate / np.where(np.isfinite(se) & (se > 0) & inside, se, np.nan)
    return {"estimate": estimate, "se": se, "z": z, "p": 2 * t_cdf(-np.abs(z), df)}


def _ratios(estimate: Array, ends: Array, bent: Array) -> dict[str, Array]:
    with np.errstate(over="ignore"):
        ratios = np.where(bent, np.nan, np.exp([estimate, *ends]))
    return dict(zip(("ratio", "lower", "upper"), ratios, strict=True))


def _weight_table(weights: Weights) -> pd.DataFrame:
    """A row for each contrast, and a column for each coefficient that any of them names."""
    if isinstance(weights, pd.DataFrame):
        if not (weights.index.is_unique and weights.columns.is_unique):
            raise ValueError("The rows and the columns of `weights` need distinct names.")
        rows = dict(weights.iterrows())
    elif not isinstance(weights, Mapping | pd.Series) or not len(weights):
        raise TypeError(
            "`weights` must be a dict from coefficients to numbers, a dict of such dicts, or a "
            "DataFrame with a column for each coefficient."
        )
    else:
        several = all(isinstance(row, Mapping | pd.Series) for _, row in weights.items())
        rows = dict(weights) if several else {"contrast": weights}
    names = list(dict.fromkeys(name for row in rows.values() for name, _ in row.items()))
    values = inputs.numbers([[row.get(n, 0) for n in names] for row in rows.values()], "weights")
    if not (np.isfinite(values).all() and values.any(axis=1).all()):
        raise ValueError("Each contrast needs finite `weights`, of which some are not zero.")
    return pd.DataFrame(values, list(rows), names)


class WaldTests:
    """A coefficient enters a predictor and no scale, and zero lies inside its support.

    A Deterministic is one too if it is linear in coefficients, as Bambi's intercept is.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.graph, self.uncertainty = solution, solution.graph, solution.reported
        graph, z = solution.graph, solution.z
        self.values, self.owner = graph.natural_flat(z), graph.owners
        self.aliasing = Aliasing(solution.problem.glm)
        coefficients = solution.problem.predictor.mean | self.aliasing.in_odds
        variables = (u for u in graph.unknowns if coefficients[u.span].all())
        self.variables = [u for u in variables if reported.surrounds_zero(graph, z, u)]
        self.derived = reported.linear_in(graph, z, [u for u in self.variables if u.is_free])
        # Which of the reported values are coefficients
        self.rows = np.isin(self.owner, [u.name for u in self.variables]) | self.derived

    def each(self, ratios: bool, prob: float) -> pd.DataFrame:
        t_quantile(prob)
        uncertainty, rows = self.uncertainty, self.rows
        estimate, df = self.values[rows], uncertainty.df()[rows]
        columns = _z_tests(estimate, uncertainty.se[rows], ~uncertainty.on_boundary[rows], df)
        if ratios:
            columns |= _ratios(estimate, uncertainty.intervals(prob)[rows].T, self._bent[rows])
        return WideFrame(columns | {"df": df}, np.array(self.graph.labels, object)[rows])

    def contrasts(self, weights: Weights, ratios: bool, prob: float) -> pd.DataFrame:
        table = _weight_table(weights)
        labels = pd.Index(self.graph.labels, tupleize_cols=False)
        known = labels[self.rows]
        if unknown := [name for name in table if name not in known]:
            raise ValueError(
                f"The contrast names {unknown[0]!r}, which is no coefficient. Those are "
                f"{shown(known.tolist(), 12)}."
            )
        if twice := [name for name in table if name in labels[labels.duplicated()]]:
            raise ValueError(f"Two coefficients have the label {twice[0]!r}. Rename their levels.")
        uncertainty, rows = self.uncertainty, np.array([labels.get_loc(name) for name in table])
        C = table.to_numpy()
        whole, estimate = C @ np.eye(len(labels))[rows], C @ self.values[rows]
        se, df = np.linalg.norm(C @ uncertainty.root[rows], axis=1), uncertainty.df(whole)
        se[uncertainty.undetermined(whole)] = np.inf
        inside = ~((C != 0) @ uncertainty.on_boundary[rows])
        columns = _z_tests(estimate, se, inside, df)
        width = np.where(inside, t_quantile(prob, df) * se, np.nan)
        ends = {"lower": estimate - width, "upper": estimate + width}
        if ratios:
            ends = _ratios(estimate, np.array(list(ends.values())), (C != 0) @ self._bent[rows])
        return WideFrame(columns | ends | {"df": df}, table.index)

    @cached_property
    def _bent(self) -> Array:
        """Which coefficients have no ratio, since the predictor is not linear in them."""
        graph, z, predictor = self.graph, self.solution.z, self.solution.problem.predictor
        if names := [s.name for s in graph.submodels if not s.family.multiplies]:
            raise ValueError(
                f"The link of {names[0]!r} is not known to be a log, a logit or a "
                "complementary log-log, so the exponential of a coefficient is no ratio. "
                "Leave out `ratios`."
            )

        locations = self.solution.problem.locations

        def linked(z: Array) -> Array:
            values = dict(zip(locations.slots, locations.values(z), strict=True))
            odds = (values[slot] for slot in self.aliasing.odds)
            return np.hstack([predictor.eta(z), *odds])

        bent = [u.name for u in self.variables if reported.bends(graph, z, u, linked)]
        return np.isin(self.owner, bent) | (self.derived & bool(bent))

    def joint(self) -> pd.DataFrame:
        vectors = {u.name for u in self.variables if np.sum(self.owner == u.name) > 1}
        for glmm in self.graph.glmms:  # a term may have lost all columns but one
            for linear in filter(None, (p.linear for p in glmm.record.predictors.values())):
                vectors.update(term.name for term in linear.terms if term.vector)
        tested = (u for u in self.variables if u.name in vectors)
        tests = {u.name: self.together(self.hypothesis(u)) for u in tested}
        table = pd.DataFrame(tests.values(), list(tests), list(JointTest._fields), float)
        return table[["chi2", "df", "p"]].astype({"df": int})

    def together(self, sums: Array) -> JointTest:
        """That these independent sums of the reported values are all zero."""
        uncertainty, used, df = self.uncertainty, sums.any(axis=0), len(sums)
        if not df or uncertainty.on_boundary[used].any() or uncertainty.undetermined(sums).any():
            return JointTest(np.nan, df, np.nan, np.nan)
        root, estimates = sums[:, used] @ uncertainty.root[used], sums[:, used] @ self.values[used]
        se = np.linalg.norm(root, axis=1)
        U, spread, _ = np.linalg.svd(root / se[:, None], full_matrices=False)
        chi2 = float(np.sum((estimates / se @ U / spread) ** 2))
        independent = np.linalg.svd(root, full_matrices=False)[0].T @ sums
        den_df = pooled_df(uncertainty.df(independent))
        p = special.chdtrc(df, chi2) if np.isinf(den_df) else special.fdtrc(df, den_df, chi2 / df)
        return JointTest(chi2, df, den_df, float(p))

    def hypothesis(self, u: Unknown) -> Array:
        """Sums of the reported values that are zero if it makes no difference between rows.

        They are as many as it adds to the rank. No sum changes along a move that other
        coefficients make up for, or that shifts all rows.
        """
        norms, moves = self.aliasing.norms, self.aliasing.directions
        if (level := self._level(u)) is not None:
            moves = np.column_stack([moves, np.eye(len(norms))[:, u.span] @ level])
        moves = norms[:, None] * moves
        U, lengths, _ = np.linalg.svd((moves / np.linalg.norm(moves, axis=0))[u.span])
        sums = U[:, np.sum(lengths > 1e-6) :].T
        sums = np.where(np.abs(sums) > 1e-8, sums, 0.0) * norms[u.span]
        # From sums of the variable's entries in z to sums of its values
        moved = partial(reported.moved, self.graph, self.solution.z, u.span)
        rows, steps = self.owner == u.name, 1e-4 * np.eye(len(U))
        slopes = [(moved(h) - moved(-h))[rows] / 2e-4 for h in steps]
        return (
            sums
            @ np.linalg.pinv(np.transpose(slopes))
            @ np.eye(len(self.owner))[self.owner == u.name]
        )

    def _level(self, u: Unknown) -> Array | None:
        """A move of its entries that shifts all rows alike, if it holds an intercept."""
        problem, z, which = self.solution.problem, self.solution.z, np.zeros(self.graph.size, bool)
        which[u.span], predictor = True, problem.predictor
        if predictor.mean[u.span].all():
            seen = [
                marginal.response.active & reach[u.span].any()
                for marginal, reach in zip(problem.marginals, predictor.reach, strict=True)
            ]
            X = predictor.jacobian(z, which)[np.concatenate(seen)]
        else:
            X = self.aliasing.fitted_odds_design[:, which]
        X = np.nan_to_num(X)
        norms = np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1.0)
        level = np.linalg.lstsq(X / norms, np.ones(len(X)))[0] / norms
        return level if np.abs(X @ level - 1).max() < 1e-5 else None
