"""A fit as text."""

import numpy as np
import pandas as pd

from pymc_laplace.estimating.solution import Solution


def printed(solution: Solution, figures: list[str], summary: pd.DataFrame) -> str:
    lines, kind = [], "REML" if solution.settings.reml else "ML"
    kind += " with priors" * solution.graph.priors
    if solution.settings.algorithm != "quasi-newton":
        kind += f" ({solution.settings.algorithm})"
    for term, marginal in zip(solution.graph.terms, solution.problem.marginals, strict=True):
        spec, missing = marginal.spec, int(np.isnan(marginal.data.y).sum())
        rows = f"{marginal.layout.rows - missing:,} observations"
        rows += f" ({missing:,} missing, left out)" if missing else ""
        effects = f"method {spec.method.name}; effects: {', '.join(spec.names) or 'none'}"
        if not spec.family.presence:
            lines += [
                f"{term.name}: {marginal.response.family.title} GLMM, {rows}",
                f"{kind}, {effects}",
            ]
        elif spec.names:
            lines.append(f"logit_psi: {effects}")
    lines += getattr(getattr(solution.graph.model, "coding", None), "notes", [])
    if (verdict := solution.verdict) is not None:
        error = "unknown" if verdict.failure else f"about {verdict.error:.2f} standard errors"
        lines.append(f"chosen by method='auto'; its error in the estimates is {error}")
    if solution.estimate.failure:
        figures = [*figures, f"NOT CONVERGED: {solution.estimate.failure}"]
    table, uncertainty = summary.apply(_rounded, axis=1), solution.uncertainty
    marks = [uncertainty.confounded, uncertainty.on_boundary, uncertainty.flat]
    if np.any(marks):
        table[""] = np.select(marks, ["not identified", "boundary", "not identified"], "")
    return "\n".join([*lines, *figures, "", table.to_string() if len(table) else "No parameters."])


def _rounded(row: pd.Series) -> pd.Series:
    """Four digits, or as many as it takes to tell the ends of the interval apart."""
    ratio = abs(row["estimate"]) / row["se"] if row["se"] > 0 else 0
    digits = min(int(np.log10(ratio)) + 2, 15) if ratio > 1000 else 4
    return pd.Series({k: f"{v:.{4 if k == 'se' else digits}g}" for k, v in row.items()})
