"""Wald tests of the coefficients: one by one, in contrasts, and for each variable together."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.aliasing import Aliasing
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.model.charts import Box
from pymc_laplace.model.graph import Unknown
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import shown
from pymc_laplace.tables.wide import WideFrame


def _z_tests(estimate: Array, se: Array, inside: Array) -> dict[str, Array]:
    z = estimate / np.where(np.isfinite(se) & (se > 0) & inside, se, np.nan)
    return {"estimate": estimate, "se": se, "z": z, "p": 2 * special.ndtr(-np.abs(z))}


def _weight_table(weights: Any) -> pd.DataFrame:
    """A row for each contrast, and a column for each coefficient that any of them names."""
    if isinstance(weights, pd.DataFrame):
        rows = dict(weights.iterrows())
    elif not isinstance(weights, Mapping | pd.Series) or not len(weights):
        raise TypeError(
            "`weights` must be a dict from coefficients to numbers, a dict of such dicts, or a "
            "DataFrame with a column for each coefficient."
        )
    else:
        several = all(isinstance(own, Mapping | pd.Series) for _, own in weights.items())
        rows = dict(weights) if several else {"contrast": weights}
    if isinstance(weights, pd.DataFrame) and not (
        weights.index.is_unique and weights.columns.is_unique
    ):
        raise ValueError("The rows and the columns of `weights` need distinct names.")
    names = list(dict.fromkeys(name for own in rows.values() for name, _ in own.items()))
    values = inputs.numbers([[own.get(n, 0) for n in names] for own in rows.values()], "weights")
    if not (np.isfinite(values).all() and values.any(axis=1).all()):
        raise ValueError("Each contrast needs finite `weights`, of which some are not zero.")
    return pd.DataFrame(values, list(rows), names)


class WaldTests:
    """A coefficient enters a predictor and no scale, and zero lies inside its support.

    A Deterministic is one too if it is linear in coefficients, as Bambi's intercept is.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.graph = solution, solution.graph
        graph, problem = self.graph, solution.problem
        self.values, self.natural = graph.natural_flat(solution.z), graph.natural(solution.z)
        self.owner = graph.owners
        self.aliasing = Aliasing(problem.glm)
        coefficients = problem.predictor.mean | self.aliasing.in_odds
        self.variables = [
            u for u in graph.unknowns if coefficients[u.span].all() and self._is_signed(u)
        ]

    def _is_signed(self, u: Unknown) -> bool:
        if not isinstance(u.transform, Box):
            return u.is_free
        ends = [self._moved(u.span, end)[self.owner == u.name] for end in (-np.inf, np.inf)]
        return bool((np.sign(ends[0]) * np.sign(ends[1]) < 0).all())

    def _moved(self, entries: slice | Array, step: Array | float) -> Array:
        z = self.solution.z.copy()
        z[entries] += step
        return self.graph.natural_flat(z)

    @cached_property
    def rows(self) -> Array:
        """Which of the reported values are coefficients."""
        graph, found = self.graph, np.isin(self.owner, [u.name for u in self.variables])
        free, entries = {u.rv for u in self.variables if u.is_free}, np.zeros(graph.size, bool)
        for u in self.variables:
            entries[u.span] = u.is_free
        step, rvs = np.sin(1.0 + np.arange(entries.sum())), [u.rv for u in graph.unknowns]
        ahead, behind = (self._moved(entries, t * step) - self.values for t in (1, -3))
        with np.errstate(invalid="ignore"):
            linear = np.abs(3 * ahead + behind) < 1e-9 * np.abs(ahead)
        for v in graph.deterministics:
            if set(ancestors([v], rvs)).intersection(rvs) <= free:
                found |= linear & (self.owner == v.name)
        return found

    def each(self, ratios: bool, prob: float) -> pd.DataFrame:
        uncertainty, rows, quantile = self.solution.uncertainty, self.rows, normal_quantile(prob)
        estimate = self.values[rows]
        columns = _z_tests(estimate, uncertainty.se[rows], ~uncertainty.on_boundary[rows])
        if ratios:
            self._require_ratios()
            with np.errstate(over="ignore"):
                lower, upper = np.exp(uncertainty.wald(quantile)[rows]).T
                found = {"ratio": np.exp(estimate), "lower": lower, "upper": upper}
            columns |= {k: np.where(self._bent[rows], np.nan, v) for k, v in found.items()}
        return WideFrame(columns, np.array(self.graph.labels, object)[rows])

    def contrasts(self, weights: Any, ratios: bool, prob: float) -> pd.DataFrame:
        table, quantile = _weight_table(weights), normal_quantile(prob)
        labels = pd.Index(self.graph.labels, tupleize_cols=False)
        known = labels[self.rows]
        if unknown := [name for name in table if name not in known]:
            raise ValueError(
                f"The contrast names {unknown[0]!r}, which is no coefficient. Those are "
                f"{shown(known.tolist(), 12)}."
            )
        if twice := [name for name in table if name in labels[labels.duplicated()]]:
            raise ValueError(f"Two coefficients have the label {twice[0]!r}. Rename their levels.")
        uncertainty = self.solution.uncertainty
        rows = np.array([labels.get_loc(name) for name in table])
        C, slopes = table.to_numpy(), uncertainty.slopes[rows]
        undetermined = uncertainty.undetermined(C @ np.eye(len(labels))[rows])
        estimate = C @ self.values[rows]
        root = C @ slopes @ self.solution.information.root
        se = np.where(undetermined, np.inf, np.linalg.norm(root, axis=1))
        inside = ~((C != 0) @ uncertainty.on_boundary[rows])
        columns, width = _z_tests(estimate, se, inside), np.where(inside, quantile * se, np.nan)
        ends = {"lower": estimate - width, "upper": estimate + width}
        if ratios:
            self._require_ratios()
            valid = np.where((C != 0) @ self._bent[rows], np.nan, 1.0)
            with np.errstate(over="ignore"):
                ends = {name: valid * np.exp(x) for name, x in ({"ratio": estimate} | ends).items()}
        return WideFrame(columns | ends, table.index)

    @cached_property
    def _bent(self) -> Array:
        """Which coefficients have no ratio, since the predictor is not linear in them."""
        graph, z, found = self.graph, self.solution.z, np.zeros(len(self.values), bool)

        def linked(z: Array) -> Array:
            odds = (graph.parameters(z)[t].family[k] for t, k in self.aliasing.odds)
            return np.hstack([self.solution.problem.predictor.eta(z), *odds])

        here = linked(z)
        for u in self.variables:
            for unit in np.eye(graph.size)[u.span]:
                own, slopes = self.owner == u.name, []
                for step in (0.1 * unit, 0.3 * unit):
                    moved = np.abs(graph.natural_flat(z + step) - self.values)[own].max()
                    slopes.append((linked(z + step) - here) / (moved or 1.0))
                found[own] |= not np.allclose(
                    slopes[0], slopes[1], 1e-5, 1e-6 * np.abs(slopes).max()
                )
        return found | (found.any() & ~np.isin(self.owner, [u.name for u in self.variables]))

    def _require_ratios(self) -> None:
        for term in self.graph.submodels:
            if not term.family.multiplies:
                raise ValueError(
                    f"The link of {term.name!r} is not known to be a log, a logit or a "
                    "complementary log-log, so the exponential of a coefficient is no ratio. "
                    "Leave out `ratios`."
                )

    def joint(self) -> pd.DataFrame:
        vectors = {name for name, value in self.natural.items() if value.size > 1}
        for glmm in self.graph.glmms:  # a term may have lost all columns but one
            for linear in filter(None, (p.linear for p in glmm.record.predictors.values())):
                vectors.update(term.name for term in linear.terms if term.vector)
        found = {u.name: self._joint(u) for u in self.variables if u.name in vectors}
        table = pd.DataFrame.from_dict(found, "index", columns=["chi2", "df"]).astype(
            {"chi2": float, "df": int}
        )
        return table.assign(p=special.chdtrc(table["df"], table["chi2"]))

    def _joint(self, u: Unknown) -> tuple[float, int]:
        """That the variable makes no difference between the rows, beside the other variables."""
        uncertainty, C = self.solution.uncertainty, self._hypothesis(u)
        rows, df = self.owner == u.name, len(C)
        if not df or uncertainty.on_boundary[rows].any():
            return np.nan, df
        if uncertainty.undetermined(C @ np.eye(len(rows))[rows]).any():
            return np.nan, df
        root = C @ uncertainty.slopes[rows] @ self.solution.information.root
        se = np.linalg.norm(root, axis=1)
        U, spread, _ = np.linalg.svd(root / se[:, None], full_matrices=False)
        return float(np.sum((C @ self.values[rows] / se @ U / spread) ** 2)), df

    def _hypothesis(self, u: Unknown) -> Array:
        """Independent sums of its values that are then zero, as many as it adds to the rank.

        No sum changes along a move that other coefficients make up for, or that shifts all rows.
        """
        norms, moves = self.aliasing.norms, self.aliasing.directions
        if (level := self._level(u)) is not None:
            moves = np.column_stack([moves, np.eye(len(norms))[:, u.span] @ level])
        moves = norms[:, None] * moves
        U, lengths, _ = np.linalg.svd((moves / np.linalg.norm(moves, axis=0))[u.span])
        sums = U[:, np.sum(lengths > 1e-6) :].T
        sums = np.where(np.abs(sums) > 1e-8, sums, 0.0) * norms[u.span]
        # From sums of the variable's entries in z to sums of its values
        rows, steps = self.owner == u.name, 1e-4 * np.eye(len(U))
        slopes = [(self._moved(u.span, h) - self._moved(u.span, -h))[rows] / 2e-4 for h in steps]
        return sums @ np.linalg.pinv(np.transpose(slopes))

    def _level(self, u: Unknown) -> Array | None:
        """A move of its entries that shifts all rows alike, if it holds an intercept."""
        problem, z, which = self.solution.problem, self.solution.z, np.zeros(self.graph.size, bool)
        which[u.span], predictor = True, problem.predictor
        if predictor.mean[u.span].all():
            whole, terms = predictor.jacobian(z, which), range(len(self.graph.submodels))
            rows = [
                (whole[predictor.rows(t)], problem.marginals[t].response.active)
                for t in terms
                if predictor.reach[t][u.span].any()
            ]
            X = np.vstack([own[active] for own, active in rows])
        else:
            X = self.aliasing.fitted_odds_design[:, which]
        X = np.nan_to_num(X)
        norms = np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1.0)
        level = np.linalg.lstsq(X / norms, np.ones(len(X)))[0] / norms
        return level if np.abs(X @ level - 1).max() < 1e-5 else None
