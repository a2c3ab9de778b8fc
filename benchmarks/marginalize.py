"""Fits of marginalised models beside hand-declared ones. Run ``python -m benchmarks.marginalize``.

Each case declares its priors, and returns two functions: for the predictor in plain PyMC, and for
the effects of a GLMM. The responses are counts. The two models take turns, and a time is the
least of up to seven fits.
"""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

import pymc_laplace as pml
from benchmarks.engines import timed
from benchmarks.report import arguments, row, table


def groups(rng):
    g, sigma = rng.integers(2000, size=40_000), pm.HalfNormal("sigma")
    return (
        rng.normal(0, 0.5, 2000)[g],
        lambda: (sigma * pm.Normal("z", shape=2000))[pm.Data("g", g)],
        lambda: [pml.Grouped(g, sigma)],
    )


def slopes(rng):
    g, x = rng.integers(1000, size=20_000), rng.normal(size=20_000)
    chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))[0]

    def plain():
        u = pt.dot(chol, pm.Normal("z", shape=(2, 1000))).T
        return u[g, 0] + u[g, 1] * x

    truth = rng.normal(0, 0.5, 1000)[g] + rng.normal(0, 0.3, 1000)[g] * x
    return truth, plain, lambda: [pml.Grouped(g, design=np.column_stack([x**0, x]), chol=chol)]


def separate_slopes(rng):
    g, x = rng.integers(1000, size=20_000), rng.normal(size=20_000)
    a, b = pm.HalfNormal("sd_a"), pm.HalfNormal("sd_b")
    return (
        rng.normal(0, 0.5, 1000)[g] + rng.normal(0, 0.3, 1000)[g] * x,
        lambda: pm.Normal("a", 0, a, shape=1000)[g] + pm.Normal("b", 0, b, shape=1000)[g] * x,
        lambda: [pml.Grouped(g, [a, b], np.column_stack([x**0, x]))],
    )


def indicators(rng):
    g, sigma = rng.integers(300, size=5000), pm.HalfNormal("sigma")
    return (
        rng.normal(0, 0.5, 300)[g],
        lambda: pm.Data("Z", np.eye(300)[g]) @ pm.Normal("u", 0, sigma, shape=300),
        lambda: [pml.Grouped(g, sigma)],
    )


def zero_sum(rng):
    g, sigma = rng.integers(500, size=5000), pm.HalfNormal("sigma")
    return (
        rng.normal(0, 0.5, 500)[g],
        lambda: pm.ZeroSumNormal("u", sigma, shape=500)[g],
        lambda: [pml.Correlated(g, np.eye(500) - 1 / 500, sigma)],
    )


def _process(rng, n):
    points, sigma, ls = rng.random((n, 2)), pm.HalfNormal("sigma"), pm.LogNormal("ls", -1.5, 0.7)
    truth = 0.5 * np.sin(9 * points[:, 0]) + 0.5 * np.cos(7 * points.sum(axis=1))
    return truth, points, sigma**2 * pm.gp.cov.Matern52(2, ls)


def latent(rng):
    truth, points, cov = _process(rng, 600)
    return (
        truth,
        lambda: pm.gp.Latent(cov_func=cov).prior("u", points),
        lambda: [pml.Field(points, cov, nugget=1e-3)],
    )


def hsgp(rng):
    truth, points, cov = _process(rng, 3000)
    gp = pm.gp.HSGP([12, 12], c=1.5, cov_func=cov)

    def declared():
        basis, root = gp.prior_linearized(points)
        return [pml.Averaged(pml.Correlated(np.arange(144), pt.diag(root**2)), basis.eval())]

    return truth, lambda: gp.prior("u", points), declared


def _bym(rng, side):
    path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    W, (i, j) = sparse.kronsum(path, path).toarray(), np.divmod(area := np.arange(side**2), side)
    scaling = np.exp(np.log(np.linalg.pinv(np.diag(W.sum(0)) - W, 1e-9).diagonal()).mean())
    sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 1, 1)

    def plain():
        theta, phi = pm.Normal("theta", shape=side**2), pm.ICAR("phi", W)
        return sigma * (pt.sqrt(1 - rho) * theta + pt.sqrt(rho / scaling) * phi)

    truth = 0.5 * np.sin(i / 3) + 0.4 * np.cos(j / 2) + rng.normal(0, 0.6, side**2)
    return truth, plain, lambda: [pml.BYM2(area, W, sigma, rho)]


def bym(rng):
    return _bym(rng, 10)


def large_bym(rng):
    return _bym(rng, 40)


def walk(rng):
    t, sigma, start = np.arange(500), pm.HalfNormal("sigma"), pm.Normal.dist(0, 1)
    return (
        np.sin(t / 20),
        lambda: pm.GaussianRandomWalk("u", 0, sigma, init_dist=start, shape=500),
        lambda: [pml.Correlated(t, 1 + sigma**2 * np.minimum.outer(t, t))],
    )


def _autoregression(rng, n):
    t, sigma, rho = np.arange(n), pm.HalfNormal("sigma"), pm.Uniform("rho", -1, 1)
    start, step = pm.Normal.dist(0, sigma), sigma * pt.sqrt(1 - rho**2)
    return (
        np.convolve(rng.normal(0, 0.4, n), 0.7 ** np.arange(30), "same"),
        lambda: pm.AR("u", rho[None], step, init_dist=start, shape=n),
        lambda: [pml.AR1(t, rho, sigma)],
    )


def autoregression(rng):
    return _autoregression(rng, 100)


def long_autoregression(rng):
    return _autoregression(rng, 5000)


CASES = {
    "2,000 groups": groups,
    "1,000 correlated slopes": slopes,
    "1,000 intercepts, and slopes apart": separate_slopes,
    "Z @ u for 300 groups": indicators,
    "ZeroSumNormal of 500": zero_sum,
    "gp.Latent at 600 sites": latent,
    "HSGP with 144 terms": hsgp,
    "BYM on 100 areas": bym,
    "BYM on 1,600 areas": large_bym,
    "GaussianRandomWalk of 500": walk,
    "AR of 100": autoregression,
    "AR of 5,000": long_autoregression,
}


def build(case, explicit):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        intercept, (truth, plain, declared) = pm.Normal("intercept", 0, 2), case(rng)
        y = rng.poisson(np.exp(1.5 + truth))
        if explicit:
            pm.Poisson("y", pt.exp(intercept + plain()), observed=y)
        else:
            effects = {f"u{k}": own for k, own in enumerate(declared())}
            pml.GLMM("y", pml.Poisson(), intercept, effects, "laplace", observed=y)
    return model, len(y)


def fitted(*models):
    """The log-likelihood and the time of each."""
    rounds = []
    while len(rounds) < 7 and sum(seconds for own in rounds for _, seconds in own) < 20:
        rounds.append([timed(pml.fit, model) for model in models])
    return [(runs[0][0].loglik, min(s for _, s in runs)) for runs in zip(*rounds, strict=True)]


def main():
    logging.getLogger("pymc").setLevel(logging.WARNING)
    chosen = arguments(__doc__, [case.__name__ for case in CASES.values()]).parts
    table(
        "model",
        "rows",
        "marginalize, s",
        "its fit, s",
        "declared by hand, s",
        "ratio",
        "gap in log L",
    )
    for title, case in ((title, case) for title, case in CASES.items() if case.__name__ in chosen):
        plain, rows = build(case, True)
        marginal, seconds = timed(lambda plain=plain: pml.marginalize(plain, method="laplace"))
        (ours, own), (theirs, other) = fitted(marginal, build(case, False)[0])
        times = (f"{value:.2f}" for value in (seconds, own, other))
        row(title, f"{rows:,}", *times, f"{own / other:.2f}", f"{abs(ours - theirs):.0e}")


if __name__ == "__main__":
    main()
