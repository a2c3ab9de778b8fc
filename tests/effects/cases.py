"""Effects on a table, each with its entry of `at` and its covariance written out in full.

A case's `cov(old, new, t)` is that of the old rows followed by the new ones, at the parameters t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from scipy import sparse
from scipy.spatial import Delaunay

import pymc_laplace as pml
from tests import naive
from tests.core.models import W
from tests.effects import geometry

# sigma, a range, a nugget, a share, two correlations and a loading
THETA = np.array([0.7, 0.5, 0.3, 0.6, 0.65, -0.4, 1.3])
_rng = np.random.default_rng(3)
SITES = _rng.random((30, 2))
_ring = np.arange(12) * np.pi / 6
VERTICES = np.vstack(
    [_rng.random((25, 2)), 0.5 + 1.1 * np.column_stack([np.cos(_ring), np.sin(_ring)])]
)
TRIANGLES = Delaunay(VERTICES).simplices
GIVEN = (_root := _rng.normal(0, 0.3, (len(W), 9))) @ _root.T


def table(rows, seed, new=False):
    """The new rows also have other sites, gaps, the past, the future and unseen labels."""
    rng = np.random.default_rng(seed)
    times = [2001, 2002, 2004, 2005, 2008] + [1999, 2003, 2006, 2007, 2010, 2011] * new
    xy = SITES[rng.integers(len(SITES) if new else 14, size=rows)]
    columns = {
        "X": xy[:, 0],
        "Y": xy[:, 1],
        "area": rng.integers(len(W), size=rows),
        "year": rng.choice(times, rows),
        "age": rng.choice([0, 1, 3] + [2, 5] * new, rows),
        "herd": rng.choice(list("abc" + "z" * new), rows),
        "sex": rng.choice(["f", "m"], rows),
        "dose": rng.normal(0.3, 1 + new, rows),
        "second": rng.integers(2, size=rows),
    }
    return pd.DataFrame(columns)


OLD, NEW = table(45, 0), table(14, 1, new=True)


@dataclass(frozen=True)
class Case:
    effect: Callable
    at: Callable
    cov: Callable


def both(old, new, columns):
    return pd.concat([old, new])[columns].to_numpy()


def equal(values):
    return 1.0 * (values[:, None] == values).reshape(len(values), len(values), -1).all(axis=2)


def mesh_covariance(points, ls, vertices=VERTICES, triangles=TRIANGLES):
    """Element by element, on coordinates that are divided by their ranges."""
    v, n = vertices / ls, len(vertices)
    C, G, A = np.zeros(n), np.zeros((n, n)), np.zeros((len(points), n))
    for own in triangles:
        inverse = np.linalg.inv(corners := np.column_stack([np.ones(3), v[own]]))
        C[own] += (area := abs(np.linalg.det(corners)) / 2) / 3
        G[np.ix_(own, own)] += area * inverse[1:].T @ inverse[1:]
        weights = np.column_stack([np.ones(len(points)), points / ls]) @ inverse
        rows = np.flatnonzero((weights > -1e-12).all(axis=1) & ~A.any(axis=1))
        A[np.ix_(rows, own)] = weights[rows]
    Q = (4 * np.diag(C) + 4 * G + G / C @ G) / (8 * np.pi)  # kappa^2 = 2
    return A @ np.linalg.solve(Q, A.T)


def field(kernel, correlation, nugget=False, approx=None):
    def cov(old, new, t):
        xy = both(old, new, ["X", "Y"])
        return t[0] ** 2 * correlation(xy, t) + nugget * t[2] ** 2 * equal(xy)

    return Case(
        lambda d, t: pml.Field(d[["X", "Y"]], kernel(t), t[0], t[2] if nugget else None, approx),
        lambda d: d[["X", "Y"]],
        cov,
    )


def matern32(**options):
    return field(
        lambda t: pm.gp.cov.Matern32(2, t[1]),
        lambda xy, t: naive.matern(naive.distances(xy, t[1]), 1.5),
        **options,
    )


def mesh(stretch=None, **options):
    def ls(t):
        return t[1] if stretch is None else t[1] * np.array([1, 0]) + t[stretch] * np.array([0, 1])

    return field(
        lambda t: pml.Matern(2, ls(t), nu=1),
        lambda xy, t: mesh_covariance(xy, ls(t)),
        approx=pml.SPDE(vertices=VERTICES, triangles=TRIANGLES),
        **options,
    )


def rotated(approx=None, **options):
    """Its ranges are t[1] and t[2], and its angle t[5]. Without a mesh, nu is t[6]."""

    def correlation(xy, t):
        turn = geometry.rotation(t[5])
        if isinstance(approx, pml.SPDE):
            return mesh_covariance(xy @ turn, t[1:3], VERTICES @ turn)
        return naive.matern(naive.distances(xy @ turn, t[1:3]), t[6])

    def kernel(t):
        return pml.Matern(2, t[1:3], 1 if isinstance(approx, pml.SPDE) else t[6], angle=t[5])

    return field(kernel, correlation, approx=approx, **options)


def around_land(angle=None, **options):
    def correlation(xy, t):
        ls, turn = (t[1], np.eye(2)) if angle is None else (t[1:3], geometry.rotation(t[angle]))
        return geometry.around_land(xy, VERTICES, TRIANGLES, turn / ls, len(OLD))

    return field(
        lambda t: (
            pml.Matern(2, t[1], 1) if angle is None else pml.Matern(2, t[1:3], 1, angle=t[angle])
        ),
        correlation,
        approx=pml.SPDE(None, VERTICES, TRIANGLES, geometry.LAND),
        **options,
    )


def _degrees(d):
    return np.column_stack([360 * d["X"], 180 * d["Y"] - 90])


GLOBE = Case(
    lambda d, t: pml.Field(
        _degrees(d),
        pml.Matern(2, 8e3 * t[1], 1),
        t[0],
        None,
        pml.SPDE(None, geometry.GLOBE),
        crs=4326,
    ),
    _degrees,
    lambda old, new, t: t[0] ** 2 * geometry.on_globe(_degrees(pd.concat([old, new])), 8e3 * t[1]),
)


def indexed(effect, matrix):
    def cov(old, new, t):
        area = both(old, new, "area")
        return t[0] ** 2 * matrix(t)[np.ix_(area, area)]

    return Case(lambda d, t: effect(d["area"], t), lambda d: d["area"], cov)


def walk(order, column="year"):
    def cov(old, new, t):
        time, (first, last) = both(old, new, column), (old[column].min(), old[column].max())
        span = np.arange(time.min(), time.max() + 1)
        inside = (first <= span) & (span <= last)
        # Its differences are white noise, and its moments over the data's span are zero.
        D = np.diff(np.eye(len(span)), order, axis=0)
        moments = np.vander(span - first, order).T * inside
        root = np.linalg.inv(np.vstack([D, moments]))[time - span[0], :-order]
        return t[0] ** 2 * root @ root.T

    return Case(lambda d, t: pml.RandomWalk(d[column], t[0], order), lambda d: d[column], cov)


def smooth(k):
    def cov(old, new, t):
        x, knots = both(old, new, "dose"), np.unique(old["dose"])
        values, vectors = np.linalg.eigh(E := np.abs(knots[:, None] - knots) ** 3)
        U = vectors[:, np.argsort(-np.abs(values))[:k]]
        U = U @ scipy.linalg.null_space(np.vander(knots, 2).T @ U)
        U = U @ np.linalg.inv(np.linalg.cholesky(U.T @ E @ U)).T
        line = np.linalg.lstsq(np.vander(knots, 2), E @ U, rcond=None)[0]
        B = np.abs(x[:, None] - knots) ** 3 @ U - np.vander(x, 2) @ line
        return t[0] ** 2 * B @ B.T * len(knots) / ((E @ U - np.vander(knots, 2) @ line) ** 2).sum()

    return Case(lambda d, t: pml.Smooth(d["dose"], t[0], k), lambda d: d["dose"], cov)


def cycle(order, period=9):
    def cov(old, new, t):
        D = np.linalg.matrix_power(np.roll(np.eye(period), 1, axis=1) - np.eye(period), order)
        phase = both(old, new, "year") % period
        return t[0] ** 2 * np.linalg.pinv(D.T @ D)[np.ix_(phase, phase)]

    return Case(
        lambda d, t: pml.RandomWalk(d["year"], t[0], order, cyclic=True, period=period),
        lambda d: d["year"],
        cov,
    )


def apart(B, free, fitted):
    """The columns of B, less their regression on the `free` ones over the `fitted` rows."""
    return B - free @ np.linalg.lstsq(free[fitted], B[fitted], rcond=None)[0]


def distinct_old(x, old):
    return np.unique(x[: len(old)], axis=0, return_index=True)[1]


def surface(k):
    def cov(old, new, t):
        xy = both(old, new, ["X", "Y"])
        planes, fitted = np.column_stack([np.ones(len(xy)), xy]), distinct_old(xy, old)
        r = naive.distances(xy, 1.0)[:, fitted]
        E, Z = r**2 * np.log(r + (r == 0)), scipy.linalg.null_space(planes[fitted].T)
        values, vectors = np.linalg.eigh(Z.T @ E[fitted] @ Z)
        B = apart(E @ Z @ (vectors / np.sqrt(values))[:, 3 - k :], planes, fitted)
        return t[0] ** 2 * B @ B.T * len(fitted) / (B[fitted] ** 2).sum()

    return Case(lambda d, t: pml.Smooth(d[["X", "Y"]], t[0], k), lambda d: d[["X", "Y"]], cov)


def cubic(x, fitted, k, period):
    """The cardinal splines at x, and their penalty, by the spline's reproducing kernel."""
    u = (x - fitted.min()) / (period or np.ptp(fitted))
    seen = np.unique((u[: len(fitted)] % 1).round(12) if period else u[: len(fitted)])
    knots = np.quantile([*seen, 1] if period else seen, np.linspace(0, 1, k))[: k - bool(period)]

    def columns(at):
        r = np.abs(at[:, None] - knots)
        kernel = -(((r % 1) * (1 - r % 1)) ** 2) if period else r**3
        return np.hstack([kernel, np.vander(at, 1 if period else 2)])

    top, m = columns(knots), len(knots)
    weights = np.linalg.inv(np.vstack([top, np.pad(top[:, m:].T, ((0, 0), (0, top.shape[1] - m)))]))
    return columns(u) @ weights[:, :m], weights[:m, :m], np.vander(u, 1 if period else 2)


def tensor(columns, periods, k=5):
    """One margin alone is a cyclic smooth."""

    def cov(old, new, t):
        x = both(old, new, columns).astype(float)
        margins = [cubic(a, a[: len(old)], k, p) for a, p in zip(x.T, periods, strict=True)]
        ones = np.ones((len(x), 1))
        (B1, S1, F1), (B2, S2, F2) = [*margins, (ones, np.zeros((1, 1)), ones)][:2]
        B, free = (
            np.einsum("ia,ib->iab", *pair).reshape(len(x), -1) for pair in ((B1, B2), (F1, F2))
        )
        fitted = distinct_old(
            np.where(np.array(periods, bool), x % [p or 1 for p in periods], x), old
        )
        B, penalty = apart(B, free, fitted), 0

        def pinv(S):
            return np.linalg.pinv(S, 1e-11, hermitian=True)

        I1, I2 = np.eye(len(S1)), np.eye(len(S2))
        parts = [
            (np.kron(S1, I2), np.kron(pinv(S1), I2 - S2 @ pinv(S2)), t[0]),
            (np.kron(I1, S2), np.kron(I1 - S1 @ pinv(S1), pinv(S2)), t[2]),
        ]
        for S, alone, sigma in parts:
            penalty += S * np.diag(B @ alone @ B.T)[fitted].mean() / sigma**2
        return B @ pinv(penalty) @ B.T

    def effect(d, t):
        if len(columns) == 1:
            return pml.Smooth(d[columns[0]], t[0], k, period=periods[0])
        return pml.TensorSmooth(d[columns], [t[0], t[2]], k, period=periods)

    return Case(effect, lambda d: d[columns if len(columns) > 1 else columns[0]], cov)


def lagged(old, new, column, rho):
    time = both(old, new, column)
    return rho ** np.abs(time[:, None] - time)


def replicated(case, by="herd"):
    return Case(
        lambda d, t: pml.Replicated(case.effect(d, t), d[by]),
        lambda d: (case.at(d), d[by]),
        lambda old, new, t: case.cov(old, new, t) * equal(both(old, new, by)),
    )


def evolving(case, time="year", k=4):
    return Case(
        lambda d, t: pml.SpaceTime(case.effect(d, t), d[time], t[k]),
        lambda d: (case.at(d), d[time]),
        lambda old, new, t: case.cov(old, new, t) * lagged(old, new, time, t[k]),
    )


def walking(case, order=1, center=False, time="year"):
    """Without `center` it has no past, so new rows must not reach back."""

    def cov(old, new, t):
        steps = both(old, new, time) - old[time].min() + 1
        in_time = walk(order, time).cov(old, new, [1]) if center else np.minimum.outer(steps, steps)
        return case.cov(old, new, t) * in_time

    return Case(
        lambda d, t: pml.SpaceTime(case.effect(d, t), d[time], walk=order, center=center),
        lambda d: (case.at(d), d[time]),
        cov,
    )


def varying(case):
    return Case(
        lambda d, t: pml.Varying(case.effect(d, t), d["dose"]),
        lambda d: (case.at(d), d["dose"]),
        lambda old, new, t: case.cov(old, new, t) * np.outer(*[both(old, new, "dose")] * 2),
    )


def loaded(case):
    """Its new rows take the loading from `data`."""

    def effect(d, t):
        model = pm.modelcontext(None)
        second = model["second"] if d is OLD else d["second"].to_numpy()
        return pml.Varying(case.effect(d, t), pt.where(second, t[6], 1.0))

    def cov(old, new, t):
        x = np.where(both(old, new, "second"), t[6], 1.0)
        return case.cov(old, new, t) * np.outer(x, x)

    return Case(effect, lambda d: (case.at(d), None), cov)


def averaged(case, fresh=True, density=0.25):
    """New rows average other inner rows if `fresh`, and else the same ones."""
    inner = {len(OLD): table(24, 5), len(NEW): table(16, 6, new=True) if fresh else table(24, 5)}

    def weights(d):
        rng = np.random.default_rng(len(d))
        shape = len(d), len(inner[len(d)])
        return rng.uniform(0.1, 0.5, shape) * (rng.random(shape) < density)

    def cov(old, new, t):
        A = scipy.linalg.block_diag(weights(old), weights(new))
        return A @ case.cov(inner[len(old)], inner[len(new)], t) @ A.T

    return Case(
        lambda d, t: pml.Averaged(case.effect(inner[len(d)], t), sparse.csr_array(weights(d))),
        lambda d: (case.at(inner[len(d)]) if fresh else None, weights(d)),
        cov,
    )


def _slopes(t):
    return t[0] * np.diag([1, 0]) + t[2] * np.diag([0, 1]) + t[1] * np.array([[0, 0], [1, 0]])


def _slopes_cov(old, new, t):
    root = np.vander(both(old, new, "dose"), 2) @ _slopes(t)
    return root @ root.T * equal(both(old, new, "sex"))


AR1 = Case(
    lambda d, t: pml.AR1(d["age"], t[5], t[0]),
    lambda d: d["age"],
    lambda old, new, t: t[0] ** 2 * lagged(old, new, "age", t[5]),
)
GROUPED = Case(
    lambda d, t: pml.Grouped(d["herd"], t[0]),
    lambda d: d["herd"],
    lambda old, new, t: t[0] ** 2 * equal(both(old, new, "herd")),
)
SLOPES = Case(
    lambda d, t: pml.Grouped(d["sex"], design=np.vander(d["dose"], 2), chol=_slopes(t)),
    lambda d: (d["sex"], np.vander(d["dose"], 2)),
    _slopes_cov,
)
CAR = indexed(lambda area, t: pml.CAR(area, W, t[0], t[3]), lambda t: naive.car(W, t[3]))
ICAR = indexed(lambda area, t: pml.ICAR(area, W, t[0]), lambda t: naive.icar(W))
BYM2 = indexed(lambda area, t: pml.BYM2(area, W, t[0], t[3]), lambda t: naive.bym2(W, t[3]))
CORRELATED = indexed(lambda area, t: pml.Correlated(area, GIVEN, t[0]), lambda t: GIVEN)
EXACT, NUGGET, MESH = matern32(), matern32(nugget=True), mesh()
VECCHIA = matern32(nugget=True, approx=pml.Vecchia(30))
SINGULAR = field(
    lambda t: pm.gp.cov.ExpQuad(2, 8 * t[1]),
    lambda xy, t: np.exp(-(naive.distances(xy, 8 * t[1]) ** 2) / 2),
)

CASES = {
    "mesh": MESH,
    "anisotropic mesh with a nugget": mesh(stretch=3, nugget=True),
    "rotated field with a free nu": rotated(),
    "rotated Vecchia with a free nu": rotated(pml.Vecchia(30), nugget=True),
    "rotated mesh": rotated(pml.SPDE(vertices=VERTICES, triangles=TRIANGLES)),
    "barrier with a nugget": around_land(nugget=True),
    "evolving rotated barrier": evolving(around_land(angle=5)),
    "mesh on the globe": GLOBE,
    "AR1": AR1,
    "walk": walk(1),
    "second-order walk": walk(2),
    "smooth": smooth(10),
    "cyclic walk": cycle(1),
    "replicated cyclic walk": replicated(cycle(2, 5)),
    "cyclic smooth": tensor(["dose"], [1.5], 7),
    "surface": surface(9),
    "tensor": tensor(["dose", "X"], [None, None]),
    "replicated cyclic tensor": replicated(tensor(["dose", "X"], [1.5, None], 4), "sex"),
    "walking mesh": walking(mesh(nugget=True), time="age"),
    "replicated walking field": replicated(walking(NUGGET, time="age")),
    "walking groups": walking(GROUPED, time="age"),
    "interaction of type II": walking(GROUPED, 2, True),
    "interaction of type IV": walking(ICAR, 1, True),
    "replicated centred BYM2": replicated(walking(BYM2, 2, True, "age"), "sex"),
    "walks of small walks": replicated(walking(walk(1, "age"), 1, True)),
    "centred walking field": walking(EXACT, 2, True),
    "replicated centred walking field": replicated(walking(NUGGET, 1, True)),
    "centred walking Vecchia": walking(VECCHIA, 1, True),
    "evolving walking slopes": evolving(walking(SLOPES, 1, True, "age")),
    "replicated mesh": replicated(MESH),
    "replicated field": replicated(NUGGET),
    "replicated singular field": replicated(SINGULAR),
    "replicated Vecchia": replicated(VECCHIA),
    "replicated AR1": replicated(AR1),
    "replicated walk": replicated(walk(2)),
    "walks of many groups": replicated(walk(2, "age"), ["herd", "sex"]),
    "replicated smooth": replicated(smooth(6), ["herd", "sex"]),
    "replicated slopes": replicated(SLOPES),
    "replicated matrix": replicated(CORRELATED),
    "replicated ICAR": replicated(ICAR),
    "evolving mesh": evolving(mesh(nugget=True)),
    "evolving field": evolving(NUGGET),
    "evolving Vecchia": evolving(VECCHIA),
    "evolving BYM2": evolving(BYM2),
    "evolving CAR": evolving(CAR, k=5),
    "evolving groups": evolving(GROUPED),
    "evolving AR1": evolving(AR1),
    "evolving walk": evolving(walk(1, "age")),
    "field in two times": evolving(evolving(EXACT, "age", 5)),
    "replicated evolving ICAR": replicated(evolving(ICAR), "sex"),
    "evolving replicated field": evolving(replicated(EXACT)),
    "varying mesh": varying(MESH),
    "varying field": varying(EXACT),
    "varying groups": varying(GROUPED),
    "replicated varying AR1": replicated(varying(AR1)),
    "loaded field": loaded(EXACT),
    "loaded evolving BYM2": loaded(evolving(BYM2)),
    "evolving loaded varying mesh": evolving(loaded(varying(MESH))),
    "averaged mesh": averaged(mesh(nugget=True)),
    "averaged field": averaged(NUGGET),
    "averaged Vecchia": averaged(VECCHIA),
    "averaged groups": averaged(GROUPED, density=1),
    "averaged slopes": averaged(SLOPES, fresh=False),
    "averaged replicated slopes": averaged(replicated(SLOPES)),
    "averaged evolving mesh": averaged(evolving(MESH)),
    "averaged replicated field": averaged(replicated(EXACT)),
    "averaged walk": averaged(walk(2)),
    "averaged loaded CAR": averaged(loaded(CAR), fresh=False),
    "evolving averaged Vecchia": evolving(averaged(VECCHIA)),
    "loaded replicated averaged BYM2": loaded(replicated(averaged(BYM2, fresh=False))),
}
Y = np.random.default_rng(2).poisson(np.exp(0.5 + OLD["X"] + 0.3 * OLD["dose"]))


def declare(case, theta=None, family=None, y=Y, method="laplace"):
    """With free parameters `t`, or at `theta`, which may be a function that declares them."""
    with pm.Model() as model:
        pm.Data("second", OLD["second"].to_numpy())
        t = pm.Normal("t", THETA, 0.02) if theta is None else theta
        effects = {"u": case.effect(OLD, t() if callable(t) else t)}
        pml.GLMM("y", family or pml.Poisson(), pm.Normal("mu", 1), effects, method, observed=y)
    return model


def explicit(case):
    """The same model at THETA, by `Correlated`."""
    with pm.Model() as model:
        effects = {"u": pml.Correlated(np.arange(len(OLD)), case.cov(OLD, NEW, THETA))}
        pml.GLMM("y", pml.Poisson(), pm.Normal("mu", 1), effects, "laplace", observed=Y)
    return model


def points(name):
    """The arguments of a prediction at the new rows."""
    from_data = "loaded" in name and not name.startswith("averaged")
    return {
        "at": {"u": CASES[name].at(NEW)},
        "data": {"second": NEW["second"]} if from_data else {},
    }


@cache
def fitted(name):
    return pml.fit(declare(CASES[name], THETA))
