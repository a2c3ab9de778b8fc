"""A fit as text, and as HTML for a notebook."""

from collections.abc import Iterator
from html import escape

import numpy as np
import pandas as pd
import pymc as pm

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.observed import coding_of, effect_notes
from pymc_laplace.estimating.accuracy import field_error
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import Uncertainty
from pymc_laplace.inference.anova import anova
from pymc_laplace.inference.named_slopes import named_slopes
from pymc_laplace.inference.smoothness import effective_df
from pymc_laplace.inference.wald_tests import WaldTests
from pymc_laplace.parts.effects.loadings import Anchored
from pymc_laplace.tables.wide import untypeset


def as_text(solution: Solution, figures: list[str]) -> str:
    parts = [f"{title}\n{table.to_string()}" for title, table in _tables(solution).items()]
    return "\n\n".join(["\n".join(_heading(solution, figures)), *(parts or ["No parameters."])])


def as_html(solution: Solution, figures: list[str]) -> str:
    parts = [f"<p>{'<br>'.join(map(escape, _heading(solution, figures)))}</p>"]
    with pd.option_context("display.max_colwidth", None):
        for title, table in _tables(solution).items():
            parts += [
                f"<p><strong>{escape(title)}</strong></p>",
                table.to_html(border=0, escape=True),
            ]
    return untypeset("".join(parts))


def _heading(solution: Solution, figures: list[str]) -> list[str]:
    lines, kind = [], "REML" if solution.settings.reml else "ML"
    if solution.graph.priors:
        kind += " with priors"
    if solution.settings.algorithm != "quasi-newton":
        kind += f" ({solution.settings.algorithm})"
    for submodel, marginal in zip(
        solution.graph.submodels, solution.problem.marginals, strict=True
    ):
        spec, missing = marginal.spec, int(np.isnan(marginal.data.y).sum())
        rows = f"{marginal.layout.rows - missing:,} observations"
        rows += f" ({missing:,} missing, left out)" if missing else ""
        effects = f"method {spec.method.name}; effects: {', '.join(spec.names) or 'none'}"
        if submodel.predictor == "eta" or len(submodel.members) > 1:
            names = (
                m.name if m.predictor == "eta" else f"{m.predictor} of {m.name}"
                for m in submodel.members
            )
            lines += [
                f"{', '.join(names)}: {marginal.response.family.title} GLMM, {rows}",
                f"{kind}, {effects}",
            ]
        elif spec.names:
            lines.append(f"{submodel.predictor}: {effects}")
    lines += [*_notes(solution), *_fields(solution), *_error(solution), solution.allowance]
    if solution.estimate.failure:
        figures = [*figures, f"NOT CONVERGED: {solution.estimate.failure}"]
    return [*lines, *figures, *_unused_priors(solution)]


def _notes(solution: Solution) -> Iterator[str]:
    """Where a reader could take the model for another."""
    coding, marginals = coding_of(solution.graph.model), solution.problem.marginals
    yield from coding.notes if coding else ()
    yield from effect_notes(solution.graph.submodels, marginals)
    if not all(np.isin(marginal.response.weights, (0, 1)).all() for marginal in marginals):
        yield "weights multiply each row's log-density, as in glmmTMB, and are not lmer's"
    if solution.legacy:
        yield "saved by an earlier release, whose defaults it keeps; fit again for today's"


def _unused_priors(solution: Solution) -> Iterator[str]:
    """Those that the user chose, and that are not flat. A fit keeps any bounds."""
    graph, flat = solution.graph, pm.Flat | pm.HalfFlat | pm.Uniform
    chosen = (u for u in graph.unknowns if u.name not in graph.defaults)
    names = [u.name for u in chosen if not isinstance(u.rv.owner.op, flat)]
    if names and not graph.priors:
        listed = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        yield f"the priors of {listed} were not used; pass priors=True for that"


def _fields(solution: Solution) -> Iterator[str]:
    """What each default approximation has become."""
    for marginal in solution.problem.marginals:
        effects = marginal.spec.names, marginal.layout.priors, marginal.approximations
        for name, prior, approximation in zip(*effects, strict=True):
            if prior.base.automatic:
                mesh = prior.base.mesh
                how = (
                    approximation if mesh is None else f"a mesh of {len(mesh.vertices):,} vertices"
                )
                yield f"{name}: {how}, chosen for these data"


def _error(solution: Solution) -> Iterator[str]:
    """Of all its approximations together."""
    verdict, of_fields = solution.verdict, field_error(solution)
    parts = [part for part in (verdict, of_fields) if part is not None]
    if not parts:
        return
    error = "unknown"
    if not any(part.failure for part in parts):
        total = sum(np.abs(part.shifts) for part in parts if part.shifts.size)
        error = f"about {np.max(total):.2f} standard errors"
        error += of_fields.caveat if of_fields else ""
    if verdict is None:
        yield f"apart from the method's, the approximate field's error in the estimates is {error}"
    elif of_fields is None:
        yield f"chosen by method='auto'; its error in the estimates is {error}"
    else:
        yield f"chosen by method='auto'; with the field's, its error in the estimates is {error}"


def _tables(solution: Solution) -> dict[str, pd.DataFrame]:
    """Each that has rows, by its title, with its numbers as text."""
    graph, tests, slopes = solution.graph, WaldTests(solution), named_slopes(solution)
    uncertainty = solution.reported
    table = _estimates(graph.labels, tests.values, uncertainty, uncertainty.intervals(0.95))
    coefficients, each = table[tests.rows], tests.each(False, 0.95)
    columns = {"z": [_number(z, ".2f") for z in each["z"]]}
    if solution.restricted:
        columns = {"t": columns["z"], "df": list(map(_df, each["df"]))}
    for k, (name, values) in enumerate({**columns, "p": list(map(_p_value, each["p"]))}.items(), 4):
        coefficients.insert(k, name, values)
    loadings = [u for u in graph.unknowns if isinstance(u.transform, Anchored)]
    apart = tests.rows | np.isin(graph.owners, [u.name for u in loadings])
    others = table[~apart & ~(slopes.replaced if slopes else np.False_)]
    if slopes:
        named = _estimates(slopes.labels, slopes.values, slopes.uncertainty, slopes.intervals(0.95))
        others = pd.concat([named, others])
    tables = {
        "Coefficients": coefficients,
        "Joint tests": _joint_tests(tests, each),
        "Effective degrees of freedom": effective_df(solution).round(2),
        "Variances and other parameters": others,
    }
    for u in loadings:
        tables[f"{u.name}, with standard errors"] = _loadings(solution, u.name, table)
    return {
        title: table if "" not in table or table[""].any() else table.drop(columns="")
        for title, table in tables.items()
        if len(table)
    }


def _loadings(solution: Solution, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """With a column for each axis. The anchors' zeros have no error."""
    graph, rows = solution.graph, table[solution.graph.owners == name]
    levels, axes = (graph.coords[dim] for dim in graph.dims[name] or ())
    cells = [
        estimate if se == "0" else f"{estimate} ({mark or se})"
        for estimate, se, mark in zip(rows["estimate"], rows["se"], rows[""], strict=True)
    ]
    columns = [f"axis {axis}" for axis in axes]
    return pd.DataFrame(np.reshape(cells, (len(levels), -1)), list(levels), columns)


def _joint_tests(tests: WaldTests, each: pd.DataFrame) -> pd.DataFrame:
    """The rows of `anova` that say more than the test of one coefficient does."""
    terms = anova(tests)
    repeats = [np.isnan(F) or np.isclose(each["z"] ** 2, F, 1e-6).any() for F in terms["F"]]
    terms = terms[(terms["df"] != 1) | ~np.array(repeats, bool)]
    columns = {"F": [_number(F, ".2f") for F in terms["F"]], "df": terms["df"]}
    columns |= {"den_df": list(map(_df, terms["den_df"])), "p": list(map(_p_value, terms["p"]))}
    return pd.DataFrame(
        columns | {"": np.where(terms["F"].isna(), "not estimable", "")}, terms.index
    )


def _df(df: float) -> str:
    return "inf" if df > 1e5 else _number(df, ".1f" if df < 100 else ".0f")


def _estimates(
    labels: list[str], values: Array, uncertainty: Uncertainty, ends: Array
) -> pd.DataFrame:
    lower, upper = ends.T
    table = pd.DataFrame(
        {"estimate": values, "se": uncertainty.reported_se, "lower": lower, "upper": upper}, labels
    )
    table = pd.DataFrame(list(map(_rounded, table.to_dict("records"))), table.index, table.columns)
    marks = [
        uncertainty.confounded,
        uncertainty.singular,
        uncertainty.on_boundary,
        uncertainty.flat,
    ]
    table[""] = np.select(marks, ["not identified", "singular", "boundary", "not identified"], "")
    table.loc[table[""] == "singular", ["se", "lower", "upper"]] = ""
    return table


def _number(value: float, style: str) -> str:
    return "" if np.isnan(value) else format(value, style)


def _p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else _number(p, ".4f" if p < 0.01 else ".3f")


def _rounded(row: dict[str, float]) -> dict[str, str]:
    """Four digits, or as many as it takes to tell the ends of the interval apart."""
    ratio = abs(row["estimate"]) / row["se"] if row["se"] > 0 else 0
    digits = min(int(np.log10(ratio)) + 2, 15) if ratio > 1000 else 4
    return {k: f"{v:.{4 if k == 'se' else digits}g}" for k, v in row.items()}
