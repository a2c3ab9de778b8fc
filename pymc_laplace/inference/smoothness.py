"""The effective degrees of freedom of each smooth, as mgcv counts them.

They are the trace of I - S Q over the smooth's variables. Q is their prior precision, and S their
covariance in the working model, with flat priors on the coefficients. A straight part that the
smooth leaves to `eta` adds one.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from pymc_laplace.core.columns import Combinations, Matrix, column_norms, dense, row_space, scaled
from pymc_laplace.core.designs import Design
from pymc_laplace.core.indexing import summing
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array
from pymc_laplace.core.working import WorkingModel
from pymc_laplace.estimating.solution import Solution


def effective_df(solution: Solution) -> pd.DataFrame:
    """With the `most` that each could have."""
    rows = {}
    for t, submodel in enumerate(solution.graph.submodels):
        effects = enumerate(submodel.effects.items())
        if not (smooths := {name: e for e, (name, effect) in effects if effect.form.has_edf}):
            continue
        marginal, X = solution.problem.marginals[t], _coefficients(solution, t)
        with marginal.working():
            mode = solution.gaussian(t, at_mode=True)
            hessian, errors = mode.factor, np.zeros((0, mode.factor.prior.size))
            if X.X.shape[1]:
                working = WorkingModel(mode.likelihood, mode, hessian.prior, _entries(X, marginal))
                values, vectors = np.linalg.eigh(working.information)
                seen = values > 1e-12 * values[-1]
                errors = (vectors[:, seen] / np.sqrt(values[seen])).T @ working.states
                hessian = working.hessian
            for name, e in smooths.items():
                structure = marginal.layout.structures[e]
                design = structure.design.given(solution.params[t].effects[e])
                lines = _straight_parts(structure.prior, design, X)
                most = _rank(hessian.prior.solver.sparse[e])
                rows[name] = _penalised(hessian, e, errors) + lines, most + lines
    return pd.DataFrame(rows.values(), list(rows), ["edf", "most"])


def _orthonormal(X: Matrix) -> Combinations:
    X = scaled(X, columns=1 / column_norms(X))
    return Combinations(X, row_space(X)[0]) if X.shape[1] else Combinations(X)


def _coefficients(solution: Solution, t: int) -> Combinations:
    """A basis for their columns, and for those by which any cutpoints act as intercepts."""
    predictor, levels = solution.problem.predictor, solution.problem.glm.level_columns
    X = predictor.design(solution.z, predictor.mean)
    X = np.column_stack([dense(X), *levels]) if len(levels) else X
    X, locations = X[predictor.rows(t)], solution.problem.locations
    if solution.problem.marginals[t].is_coupled:
        steps = np.eye(len(solution.z))[:, locations.beside_effects]
        slopes = locations.slopes(solution.z, steps, t, solution.graph.submodels[t].family.further)
        X = block_diag(dense(X), np.vstack(list(slopes.mT)))
    return _orthonormal(X if sparse.issparse(X) else np.where(np.isfinite(X), X, 0))


def _entries(X: Combinations, marginal: Marginal) -> Combinations:
    """From the rows of one predictor after those of another."""
    if not marginal.is_coupled:
        return X
    layout = marginal.layout
    return Combinations(layout.entries(X.array().reshape(layout.predictors, layout.rows, -1).mT).T)


def _penalised(hessian: SparseHessian, e: int, errors: Array) -> float:
    """The rows of `errors` are a root of what the coefficients add to S."""
    solver = hessian.prior.solver
    prior, span, (i, j) = solver.sparse[e], solver.variables[e], solver.sparse[e].entries
    S = hessian.factor.inverse[solver.positions[e]]
    known = S @ (hessian.prior.precisions[e].Q * (2 - (i == j)))
    added = sum(x[span] @ hessian.prior.times(x)[span] for x in errors)
    return max(float(prior.variables - len(prior.constraints) - known - added), 0.0)


def _rank(prior: Prior) -> int:
    base = prior.base
    return (
        (base.variables - len(getattr(base, "constraints", ()))) * prior.variables // base.variables
    )


def _straight_parts(prior: Prior, design: Design, X: Combinations) -> int:
    """How many of those that it lacks, in all its independent copies, lie in the span of X."""
    trends = prior.base.trends(prior.places).T
    if not (len(trends) and X.X.shape[1]):
        return 0
    copies = summing(prior.group, int(prior.group.max()) + 1).T.tocsr()
    levels, *lines = (design.matrix @ scaled(copies, x) for x in [np.ones(prior.size), *trends])

    def shared(columns: Matrix) -> int:
        V = _orthonormal(columns)
        cosines = dense(X.X.T @ V.X)
        cosines = cosines if X.basis is None else X.basis.T @ cosines
        cosines = cosines if V.basis is None else cosines @ V.basis
        return int((np.linalg.svd(cosines, compute_uv=False) > 1 - 1e-8).sum())

    return shared(sparse.hstack([levels, *lines], "csr")) - shared(levels)
