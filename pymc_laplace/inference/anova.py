"""An F test for each term."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Hypothesis, Linear
from pymc_laplace.inference.wald_tests import WaldTests
from pymc_laplace.model.examination import declared_linear
from pymc_laplace.tables.labels import shown
from pymc_laplace.tables.wide import WideFrame


def anova(tests: WaldTests) -> pd.DataFrame:
    """A formula's terms are tested by Type III. Any other variable counts as a term by itself."""
    graph, hypotheses, covered = tests.graph, dict[str, Hypothesis](), set[str]()
    declared = (p.linear for glmm in graph.glmms for p in glmm.record.predictors.values())
    for linear in filter(None, (declared_linear(graph, linear) for linear in declared)):
        hypotheses |= _on_reported(tests, linear)
        covered.update(term.name for term in linear.terms)
    others = {u.name: tests.hypothesis(u) for u in tests.variables if u.name not in covered}
    others = {name: rows for name, rows in others.items() if len(rows)}  # which leaves no intercept
    results = {name: tests.together(hypothesis.rows) for name, hypothesis in hypotheses.items()}
    results |= {name: tests.together(rows) for name, rows in others.items()}
    table = pd.DataFrame(results.values(), list(results), ["chi2", "df", "den_df", "p"], float)
    table = WideFrame(table.assign(F=table["chi2"] / table["df"])[["F", "df", "den_df", "p"]])
    table["df"] = table["df"].astype(int)
    table.attrs["notes"] = list(_notes(table, hypotheses, list(others)))
    return table


def _on_reported(tests: WaldTests, linear: Linear) -> dict[str, Hypothesis]:
    """With a column for each reported value. A term whose value the user has fixed has no test."""
    placing: Array = np.zeros((sum(len(term.columns) for term in linear.terms), len(tests.values)))
    for term in (term for term in linear.terms if not term.fixed):
        placing[list(term.columns), np.flatnonzero(tests.owner == term.name)] = 1
    fixed, hypotheses = ~placing.any(axis=1), {}
    for name, hypothesis in linear.hypotheses().items():
        if np.abs(hypothesis.rows[:, fixed]).max(initial=0) < 1e-12:
            rows = hypothesis.rows @ placing
            hypotheses[name] = Hypothesis(rows, hypothesis.is_whole, hypothesis.at_zero)
    return hypotheses


def _notes(table: pd.DataFrame, terms: dict[str, Hypothesis], others: list[str]) -> Iterator[str]:
    tested = table["F"].notna()
    if not tested.all():
        yield f"not estimable from these data: {shown(table.index[~tested].tolist(), 6)}"
    if partial := [name for name, term in terms.items() if tested[name] and not term.is_whole]:
        yield f"tested only as far as the data determine them: {shown(partial, 6)}"
    for name, term in terms.items():
        if term.at_zero and tested[name]:
            numbers = " and ".join(term.at_zero)
            yield f"{name} is tested at {numbers} = 0; centre that, unless zero is meant"
    if len(others) > 1:
        yield "without a formula, each variable is tested with all others in the model, as coded"
