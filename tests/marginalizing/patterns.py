"""Models in plain PyMC, each beside the GLMM that a user would declare for it.

A pattern declares the priors that both share. It returns two functions, of which one adds the
explicit effects and the likelihood, and the other gives the GLMM's arguments.
"""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

import pymc_laplace as pml
from tests import naive

N, G, H, T = 96, 12, 5, 16
_rng = np.random.default_rng(3)
g, h, t = _rng.permutation(np.arange(N) % (G - 1)), _rng.integers(H, size=N), np.arange(N) % T
x, exposure = _rng.normal(size=N), _rng.uniform(0.5, 3, N)
X, level = np.column_stack([np.ones(N), x]), _rng.normal(size=G)
district = np.arange(G) % 4
SITES = 3 * _rng.random((G, 2))
POINTS = 3 * _rng.random((N, 2))
W = 1 * np.isclose(naive.distances(np.indices((3, 4)).reshape(2, -1).T), 1)
_f = 0.7 + 0.3 * x + _rng.normal(0, 0.6, G)[g] + _rng.normal(0, 0.4, G)[g] * x
_f += _rng.normal(0, 0.4, H)[h] + 0.5 * np.sin(t / 2) + 0.5 * np.sin(2 * POINTS[:, 0])
counts, trials = _rng.poisson(np.exp(_f)), _rng.integers(1, 9, N)
successes = _rng.binomial(trials, 1 / (1 + np.exp(1 - _f)))
amounts, numbers = _rng.gamma(3, np.exp(_f) / 3), _f + _rng.normal(0, 0.5, N)
shares = _rng.beta(2 * np.exp(_f / 2), 3)
binary, ranks = 1 * (successes > 1), np.digitize(numbers, [0.0, 1.0])
zeros = _rng.random(N) < 0.3 + 0.3 * np.sin(g)
COORDS = {"group": list("ABCDEFGHIJKL"), "rater": range(10, 15), "coef": ["one", "x"]}
COORDS |= {"time": range(2000, 2000 + T), "row": range(N)}
JITTER = 1e-3  # pm.gp's, as a standard deviation

EFFECTS, LIKELIHOODS = {}, {}


def effect(pattern):
    """One whose first function gives the predictor of counts, and whose second (eta, effects)."""
    EFFECTS[pattern.__name__] = pattern
    return pattern


def likelihood(pattern):
    """One with a function of a predictor, a family, responses, and perhaps an offset."""
    LIKELIHOODS[pattern.__name__] = pattern
    return pattern


def sd(name="sigma", **options):
    return pm.HalfNormal(name, 1, **options)


def usual():
    return pm.Normal("mu", 0, 2), sd()


@effect
def centred():
    mu, sigma = usual()
    return lambda: pm.Normal("u", mu, sigma, dims="group")[g], lambda: (mu, [pml.Grouped(g, sigma)])


@effect
def non_centred():
    (mu, sigma), beta = usual(), pm.Normal("beta", 0, 2)
    index, covariate = pm.Data("g", g, dims="row"), pm.Data("x", x, dims="row")

    def plain():
        u = pm.Deterministic("u", mu + sigma * pm.Normal("z", dims="group"), dims="group")
        return pm.Deterministic("f", u[index] + beta * covariate, dims="row")

    return plain, lambda: (mu + beta * x, [pml.Grouped(g, sigma)])


@effect
def scaled_after_the_lookup():
    mu, tau = pm.Flat("mu"), pm.Gamma("tau", 2, 1)
    return (
        lambda: mu - pm.Normal("z", shape=G)[g] / pt.sqrt(tau),
        lambda: (mu, [pml.Grouped(g, tau**-0.5)]),
    )


@effect
def mean_with_parameters():
    gamma, sigma = pm.Normal("gamma", 0, 2, shape=2), sd()
    mean = gamma[0] + gamma[1] * pm.Data("level", level, dims="group")
    return (
        lambda: pm.Normal("u", mean, sigma, dims="group")[g],
        lambda: (mean[g], [pml.Grouped(g, sigma)]),
    )


@effect
def nested():
    (mu, sigma), tau = usual(), sd("tau")
    return (
        lambda: pm.Normal("u", pm.Normal("v", mu, tau, shape=4)[district], sigma, dims="group")[g],
        lambda: (mu, [pml.Grouped(district[g], tau), pml.Grouped(g, sigma)]),
    )


@effect
def nested_non_centred():
    (mu, sigma), tau = usual(), sd("tau")

    def plain():
        v = pm.Deterministic("v", mu + tau * pm.Normal("v_z", shape=4))
        z = pm.Normal("u_z", dims="group")
        return pm.Deterministic("u", v[district] + sigma * z, dims="group")[g]

    return plain, lambda: (mu, [pml.Grouped(district[g], tau), pml.Grouped(g, sigma)])


@effect
def crossed():
    (mu, sigma), tau = usual(), sd("tau")
    return (
        lambda: pm.Normal("u", mu, sigma, dims="group")[g] + tau * pm.Normal("v", dims="rater")[h],
        lambda: (mu, [pml.Grouped(g, sigma), pml.Grouped(h, tau)]),
    )


@effect
def interaction():
    mu, sigma = usual()
    return (
        lambda: mu + pm.Normal("u", 0, sigma, dims=("group", "rater"))[g, h],
        lambda: (mu, [pml.Grouped(g * H + h, sigma)]),
    )


@effect
def each_row():
    mu, sigma = usual()
    return (
        lambda: pm.Normal("u", mu, sigma, dims="row"),
        lambda: (mu, [pml.Grouped(np.arange(N), sigma)]),
    )


@effect
def separate_slopes():
    (mu, sigma), beta, tau = usual(), pm.Normal("beta"), sd("tau")

    def plain():
        a, b = pm.Normal("a", mu, sigma, dims="group"), pm.Normal("b", beta, tau, dims="group")
        return a[g] + b[g] * pm.Data("x", x)

    return plain, lambda: (mu + beta * x, [pml.Grouped(g, sigma), pml.Grouped(g, tau, x)])


@effect
def matrix_of_slopes():
    beta, sigma = pm.Normal("beta", dims="coef"), sd(dims="coef")
    return (
        lambda: (pm.Normal("u", beta, sigma, dims=("group", "coef"))[g] * X).sum(axis=-1),
        lambda: (X @ beta, [pml.Grouped(g, sigma, X)]),
    )


@effect
def columns_with_their_own_scales():
    (mu, sigma), tau = usual(), sd("tau")

    def plain():
        z = pm.Normal("z", dims=("coef", "group"))
        return mu + sigma * z[0, g] + tau * z[1][g] * x

    return plain, lambda: (mu, [pml.Grouped(g, [sigma, tau], X)])


def _lkj():
    chol = pm.LKJCholeskyCov("chol", n=2, eta=2.0, sd_dist=pm.Exponential.dist(1.0, shape=2))[0]
    beta = pm.Normal("beta", dims="coef")
    return beta, chol, lambda: (X @ beta, [pml.Grouped(g, design=X, chol=chol)])


@effect
def lkj_centred():
    beta, chol, declared = _lkj()

    def plain():
        u, index = pm.MvNormal("u", beta, chol=chol, dims=("group", "coef")), pm.Data("g", g)
        return u[index, 0] + u[index, 1] * pm.Data("x", x)

    return plain, declared


@effect
def lkj_non_centred():
    beta, chol, declared = _lkj()

    def plain():
        z = pm.Normal("z", shape=(2, G))
        u = pm.Deterministic("u", pt.dot(chol, z).T, dims=("group", "coef"))
        return beta[0] + u[g, 0] + (beta[1] + u[:, 1][g]) * x

    return plain, declared


@effect
def lkj_by_einsum():
    beta, chol, declared = _lkj()
    return (
        lambda: pt.einsum("ij,ij->i", (beta + pm.Normal("z", shape=(G, 2)) @ chol.T)[g], X),
        declared,
    )


@effect
def covariance_of_slopes():
    sigma, rho = sd(shape=2), pm.Uniform("rho", -1, 1)
    cov = sigma * sigma[:, None] * (rho + (1 - rho) * np.eye(2))
    return (
        lambda: pm.MvNormal("u", np.zeros(2), cov, shape=(G, 2))[g, h % 2],
        lambda: (0, [pml.Grouped(g, design=np.eye(2)[h % 2], chol=pt.linalg.cholesky(cov))]),
    )


@effect
def scales_by_district():
    mu, sigma = pm.Normal("mu"), sd(shape=2)
    return (
        lambda: pm.Normal("u", mu, sigma[district % 2], dims="group")[g],
        lambda: (mu, [pml.Grouped(g, sigma, np.eye(2)[district[g] % 2])]),
    )


@effect
def loadings():
    (mu, sigma), slope = usual(), pm.Normal("slope")
    return (
        lambda: mu + pm.Normal("u", 0, sigma, dims="group")[g] * (1 + slope * x),
        lambda: (mu, [pml.Varying(pml.Grouped(g, sigma), 1 + slope * x)]),
    )


@effect
def home_and_away():
    mu, sigma = usual()

    def plain():
        u = pm.Normal("u", 0, sigma, dims="group")
        return mu + u[g] - u[(g + h + 1) % G]

    weights = np.eye(G)[g] - np.eye(G)[(g + h + 1) % G]
    return plain, lambda: (mu, [pml.Averaged(pml.Grouped(np.arange(G), sigma), weights)])


@effect
def less_its_mean():
    mu, sigma = usual()

    def plain():
        u = pm.Normal("u", 0, sigma, dims="group")
        return mu + (u - pt.mean(u))[g]

    return plain, lambda: (mu, [pml.Correlated(g, np.eye(G) - 1 / G, sigma)])


@effect
def with_a_baseline():
    mu, sigma = usual()
    return (
        lambda: mu + pt.concatenate([[0.0], pm.Normal("u", 0, sigma, shape=G - 1)])[g],
        lambda: (mu, [pml.Grouped(g, sigma, 1.0 * (g > 0))]),
    )


@effect
def zero_sum():
    mu, sigma = usual()
    return (
        lambda: mu + pm.ZeroSumNormal("u", sigma, dims="group")[g],
        lambda: (mu, [pml.Correlated(g, np.eye(G) - 1 / G, sigma)]),
    )


@effect
def zero_sum_by_row():
    mu, sigma = usual()
    K = np.kron(np.eye(G), np.eye(H) - 1 / H)
    return (
        lambda: mu + sigma * pm.ZeroSumNormal("u", dims=("group", "rater"))[g, h],
        lambda: (mu, [pml.Correlated(g * H + h, K, sigma)]),
    )


@effect
def zero_sum_both_ways():
    mu, sigma = usual()
    K = np.kron(np.eye(G) - 1 / G, np.eye(H) - 1 / H)
    return (
        lambda: mu + pm.ZeroSumNormal("u", sigma, n_zerosum_axes=2, dims=("group", "rater"))[g, h],
        lambda: (mu, [pml.Correlated(g * H + h, K, sigma)]),
    )


def _indicators(product):
    mu, sigma = usual()
    return (
        lambda: product(np.eye(G)[g], pm.Normal("u", mu, sigma, dims="group")),
        lambda: (mu, [pml.Grouped(g, sigma)]),
    )


@effect
def indicators():
    return _indicators(lambda Z, u: Z @ u)


@effect
def indicators_as_data():
    return _indicators(lambda Z, u: pm.math.dot(pm.Data("Z", Z), u))


@effect
def sparse_indicators():
    from pytensor.sparse import structured_dot

    return _indicators(lambda Z, u: structured_dot(sparse.csr_matrix(Z), u[:, None])[:, 0])


@effect
def basis():
    (mu, sigma), Z = usual(), np.cos(np.outer(t, np.arange(1, 7)) / 5)
    return (
        lambda: mu + Z @ pm.Normal("u", 0, sigma, shape=6),
        lambda: (mu, [pml.Grouped(np.zeros(N), sigma, Z)]),
    )


@effect
def pedigree():
    (mu, sigma), A = usual(), 0.5 ** np.abs(np.subtract.outer(range(G), range(G)))
    return (
        lambda: pm.MvNormal("u", mu * np.ones(G), sigma**2 * A, dims="group")[g],
        lambda: (mu, [pml.Correlated(g, A, sigma)]),
    )


@effect
def precision():
    mu, tau, Q = pm.Normal("mu"), pm.Gamma("tau", 2, 1), np.eye(G) + 0.3
    return (
        lambda: mu + pm.MvNormal("u", np.zeros(G), tau=tau * Q)[g],
        lambda: (mu, [pml.Correlated(g, np.linalg.inv(Q), tau**-0.5)]),
    )


@effect
def pedigree_non_centred():
    (mu, sigma), A = usual(), 0.5 ** np.abs(np.subtract.outer(range(G), range(G)))
    return (
        lambda: mu + sigma * (np.linalg.cholesky(A) @ pm.Normal("z", shape=G))[g],
        lambda: (mu, [pml.Correlated(g, A, sigma)]),
    )


def _process(kind=pm.gp.cov.Matern52):
    (mu, sigma), ls = usual(), pm.Gamma("ls", 4, 4)
    return mu, sigma, ls, sigma**2 * kind(2, ls=ls)


@effect
def latent():
    mu, sigma, ls, cov = _process()
    return (
        lambda: mu + pm.gp.Latent(cov_func=cov).prior("u", pm.Data("X", POINTS), dims="row"),
        lambda: (mu, [pml.Field(POINTS, pm.gp.cov.Matern52(2, ls=ls), sigma, JITTER)]),
    )


@effect
def latent_centred_at_sites():
    mu, _, _, cov = _process(pm.gp.cov.Matern12)
    gp = pm.gp.Latent(mean_func=pm.gp.mean.Constant(mu), cov_func=cov)
    return (
        lambda: gp.prior("u", SITES, reparameterize=False, dims="group")[g],
        lambda: (mu, [pml.Field(SITES[g], cov, nugget=JITTER)]),
    )


@effect
def latent_with_repeated_points():
    mu, _, _, cov = _process(pm.gp.cov.ExpQuad)
    return (
        lambda: mu + pm.gp.Latent(cov_func=cov).prior("u", SITES[g]),
        lambda: (mu, [pml.Field(SITES[g], cov, nugget=JITTER)]),
    )


@effect
def latent_with_a_sum_of_kernels():
    mu, _, ls, cov = _process(pm.gp.cov.Matern32)
    cov += pm.gp.cov.RatQuad(2, pm.Gamma("alpha", 4, 2), 2 * ls, active_dims=[1]) * 0.1
    cov += pm.gp.cov.WhiteNoise(sd("noise"))
    return (
        lambda: mu + pm.gp.Latent(cov_func=cov).prior("u", POINTS),
        lambda: (mu, [pml.Field(POINTS, cov, nugget=JITTER)]),
    )


@effect
def latent_with_another_kernel():
    (mu, sigma), ls = usual(), pm.Gamma("ls", 4, 4)
    cov, times = sigma**2 * pm.gp.cov.Periodic(1, 12.5, ls), np.arange(T, dtype=float)[:, None]
    return (
        lambda: mu + pm.gp.Latent(cov_func=cov).prior("u", times)[t],
        lambda: (mu, [pml.Field(times[t], cov, nugget=JITTER)]),
    )


@effect
def latent_with_several_outputs():
    mu, _, _, cov = _process()
    return (
        lambda: mu + pm.gp.Latent(cov_func=cov).prior("u", SITES, n_outputs=H)[h, g],
        lambda: (mu, [pml.Replicated(pml.Field(SITES[g], cov, nugget=JITTER), h)]),
    )


def _hsgp(parametrization):
    mu, _, _, cov = _process()
    gp = pm.gp.HSGP([5, 4], c=2.0, cov_func=cov, parametrization=parametrization)

    def declared():
        phi, root = gp.prior_linearized(POINTS)
        basis = pml.Correlated(np.arange(20), pt.diag(root**2))
        return mu, [pml.Averaged(basis, phi.eval(mode="FAST_COMPILE"))]

    return lambda: mu + gp.prior("u", pm.Data("X", POINTS), dims="row"), declared


@effect
def hsgp():
    return _hsgp("noncentered")


@effect
def hsgp_centred():
    return _hsgp("centered")


@effect
def car():
    mu, tau, alpha = pm.Normal("mu"), pm.Gamma("tau", 2, 1), pm.Beta("alpha", 2, 2)
    return (
        lambda: pm.CAR("u", mu * np.ones(G), W, alpha, tau, dims="group")[g],
        lambda: (mu, [pml.CAR(g, W, tau**-0.5, alpha)]),
    )


@effect
def icar():
    mu, sigma = usual()
    return (
        lambda: mu + sigma * pm.ICAR("u", W, dims="group")[g],
        lambda: (mu, [pml.ICAR(g, W, sigma)]),
    )


@effect
def bym():
    (mu, sigma), rho = usual(), pm.Beta("rho", 2, 2)
    scaling = np.exp(np.log(naive.icar(W).diagonal()).mean())

    def plain():
        theta, phi = pm.Normal("theta", dims="group"), pm.ICAR("phi", W, dims="group")
        mixture = pt.sqrt(1 - rho) * theta + pt.sqrt(rho / scaling) * phi
        return mu + sigma * pm.Deterministic("mixture", mixture, dims="group")[g]

    return plain, lambda: (mu, [pml.BYM2(g, W, sigma, rho)])


STEPS = np.minimum.outer(np.arange(T), np.arange(T))


@effect
def walk():
    drift, sigma = usual()
    start = pm.Normal.dist(0.5, 2)
    return (
        lambda: pm.GaussianRandomWalk("u", drift, sigma, init_dist=start, dims="time")[t],
        lambda: (0.5 + drift * t, [pml.Correlated(t, 4 + sigma**2 * STEPS)]),
    )


@effect
def walk_as_a_running_sum():
    mu, sigma = usual()
    return (
        lambda: pm.Deterministic("u", mu + (sigma * pm.Normal("z", dims="time")).cumsum())[t],
        lambda: (mu, [pml.Correlated(t, STEPS + 1.0, sigma)]),
    )


@effect
def walks_with_their_own_scales():
    mu, sigma = pm.Normal("mu"), sd(shape=2)
    K = np.kron(np.eye(2), np.ones((T, T))) + np.kron(np.eye(2), STEPS) * sigma.repeat(T) ** 2
    start = pm.Normal.dist(mu, 1)
    return (
        lambda: pm.GaussianRandomWalk("u", 0, sigma, init_dist=start, shape=(2, T))[h % 2, t],
        lambda: (mu, [pml.Correlated(h % 2 * T + t, K)]),
    )


@effect
def stationary_ar():
    (mu, sigma), rho = usual(), pm.Uniform("rho", -1, 1)
    start, step = pm.Normal.dist(0, sigma), sigma * pt.sqrt(1 - rho**2)
    return (
        lambda: mu + pm.AR("u", rho[None], step, init_dist=start, dims="time")[t],
        lambda: (mu, [pml.AR1(t, rho, sigma)]),
    )


@effect
def ar_with_a_constant():
    rho, sigma = pm.Normal("rho", 0, 0.5, shape=3), sd()
    start, later = pm.Normal.dist([0.3, 0.8], [1, 2]), np.arange(T) >= 2

    def declared():
        lags = rho[1] * np.eye(T, k=-1) + rho[2] * np.eye(T, k=-2)
        inverse = pt.linalg.inv(np.eye(T) - lags * later[:, None])
        root = inverse * pt.concatenate([[1.0, 2.0], sigma.repeat(T - 2)])
        mean = inverse @ pt.concatenate([[0.3, 0.8], rho[0].repeat(T - 2)])
        return mean[t], [pml.Correlated(t, root @ root.T)]

    return lambda: pm.AR("u", rho, sigma, constant=True, init_dist=start, dims="time")[t], declared


def observed(dist, y, **options):
    return lambda f: dist(
        "y", observed=y, **{k: v(f) if callable(v) else v for k, v in options.items()}
    )


@likelihood
def exposure_as_a_factor():
    E = pm.Data("E", exposure)
    return (
        observed(pm.Poisson, counts, mu=lambda f: E * pm.math.exp(f) / 2),
        pml.Poisson(),
        counts,
        np.log(exposure / 2),
    )


@likelihood
def negative_binomial():
    alpha = pm.Gamma("alpha", 4, 1)
    return (
        observed(pm.NegativeBinomial, counts, mu=pt.exp, alpha=alpha),
        pml.NegativeBinomial(alpha),
        counts,
    )


@likelihood
def negative_binomial1():
    phi = pm.Gamma("phi", 4, 4)
    return (
        observed(pm.NegativeBinomial, counts, mu=pt.exp, alpha=lambda f: pt.exp(f) / phi),
        pml.NegativeBinomial1(phi),
        counts,
    )


@likelihood
def bernoulli():
    return observed(pm.Bernoulli, binary, logit_p=lambda f: f), pml.Bernoulli(), binary


@likelihood
def logit_by_hand():
    return (
        observed(pm.Binomial, successes, n=trials, p=lambda f: 1 / (1 + pt.exp(-f))),
        pml.Binomial(trials),
        successes,
    )


@likelihood
def probit():
    return observed(pm.Bernoulli, binary, p=pm.math.invprobit), pml.Bernoulli("probit"), binary


@likelihood
def cloglog_with_an_exposure():
    plain = observed(
        pm.Binomial,
        successes,
        n=pm.Data("n", trials),
        p=lambda f: 1 - pt.exp(-exposure * pt.exp(f)),
    )
    return plain, pml.Binomial(trials, "cloglog"), successes, np.log(exposure)


@likelihood
def beta_binomial():
    nu = pm.Gamma("nu", 10, 1)
    shapes = {
        "alpha": lambda f: nu * pm.math.invlogit(f),
        "beta": lambda f: nu * (1 - pm.math.invlogit(f)),
    }
    return (
        observed(pm.BetaBinomial, successes, n=trials, **shapes),
        pml.BetaBinomial(trials, nu),
        successes,
    )


@likelihood
def normal():
    noise = sd("noise")
    return (
        observed(pm.Normal, numbers, mu=lambda f: f, sigma=noise * exposure),
        pml.Normal(noise * exposure),
        numbers,
    )


@likelihood
def student_t():
    noise = sd("noise")
    return (
        observed(pm.StudentT, numbers, nu=6, mu=lambda f: f, sigma=noise),
        pml.StudentT(6, noise),
        numbers,
    )


@likelihood
def log_normal():
    noise = sd("noise")
    return (
        observed(pm.LogNormal, amounts, mu=lambda f: f, sigma=noise),
        pml.LogNormal(noise),
        amounts,
    )


@likelihood
def gamma_by_its_rate():
    alpha = pm.Gamma("alpha", 3, 1)
    return (
        observed(pm.Gamma, amounts, alpha=alpha, beta=lambda f: alpha / pt.exp(f)),
        pml.Gamma(alpha),
        amounts,
    )


@likelihood
def gamma_by_its_mean():
    cv = sd("cv")

    def plain(f):
        mean = pt.exp(f)
        pm.Gamma("y", mu=mean, sigma=cv * mean, observed=amounts)

    return plain, pml.Gamma(cv**-2), amounts


@likelihood
def exponential():
    return observed(pm.Exponential, amounts, lam=lambda f: pt.exp(-f)), pml.Gamma(1), amounts


@likelihood
def beta():
    nu = pm.Gamma("nu", 10, 1)
    return observed(pm.Beta, shares, mu=pm.math.invlogit, nu=nu), pml.Beta(nu), shares


@likelihood
def ordered_logistic():
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 1], shape=2, transform=ordered)
    return (
        observed(pm.OrderedLogistic, ranks, eta=lambda f: f, cutpoints=cuts),
        pml.OrderedLogistic(cuts),
        ranks,
    )


@likelihood
def zero_inflated():
    psi, y = pm.Beta("psi", 3, 2), counts * ~zeros
    return (
        observed(pm.ZeroInflatedPoisson, y, psi=psi, mu=pt.exp),
        pml.ZeroInflated(pml.Poisson(), pm.math.logit(psi)),
        y,
    )


@likelihood
def zero_inflated_by_row():
    odds, y = X @ pm.Normal("zero", shape=2), counts * ~zeros
    plain = observed(
        pm.ZeroInflatedNegativeBinomial, y, psi=pm.math.invlogit(odds), mu=pt.exp, alpha=4
    )
    return plain, pml.ZeroInflated(pml.NegativeBinomial(4), odds), y


@likelihood
def hurdle_poisson():
    psi = pm.Beta("psi", 3, 2)
    return (
        observed(pm.HurdlePoisson, counts, psi=psi, mu=pt.exp),
        pml.Hurdle(pml.Poisson(), pm.math.logit(psi)),
        counts,
    )


@likelihood
def hurdle_with_two_predictors():
    odds, tau, y = pm.Normal("odds"), sd("tau"), amounts * ~zeros

    def plain(f):
        psi = pm.math.invlogit(pm.Normal("v", odds, tau, shape=G)[g])
        pm.HurdleGamma("y", psi, alpha=3, beta=3 * pt.exp(-f), observed=y)

    return plain, pml.Hurdle(pml.Gamma(3), odds, {"w": pml.Grouped(g, tau)}), y


def _custom(dist, y, *params):
    def plain(f):
        pm.modelcontext(None).register_rv(dist(f, *params), "y", observed=y)

    return plain, pml.Custom(dist, *params), y


@likelihood
def gumbel():
    return _custom(pm.Gumbel.dist, numbers, sd("noise"))


@likelihood
def censored_weibull():
    def dist(f, shape):
        return pm.Censored.dist(pm.Weibull.dist(shape, pt.exp(f)), None, 4.0)

    return _custom(dist, np.minimum(amounts, 4), pm.Gamma("shape", 4, 2))


@likelihood
def imperfect_test():
    return _custom(lambda f: pm.Binomial.dist(trials, 0.05 + 0.9 * pm.math.invlogit(f)), successes)


@likelihood
def softplus():
    return _custom(lambda f: pm.Poisson.dist(pt.softplus(f)), counts)


def _of_effect(name, explicit):
    plain, declared = EFFECTS[name]()
    if explicit:
        pm.Poisson("y", pm.math.exp(plain()), observed=counts, dims="row")
    else:
        eta, effects = declared()
        pml.GLMM(
            "y",
            pml.Poisson(),
            eta,
            {f"e{k}": e for k, e in enumerate(effects)},
            "laplace",
            observed=counts,
        )


def _of_likelihood(name, explicit):
    sigma, (plain, family, y, *offset) = sd(), LIKELIHOODS[name]()
    eta = pm.Normal("slope") * x + (0 if name == "ordered_logistic" else pm.Normal("mu", 0, 2))
    if explicit:
        plain(eta + pm.Normal("u", 0, sigma, dims="group")[g])
    else:
        pml.GLMM("y", family, sum(offset, eta), {"e": pml.Grouped(g, sigma)}, "laplace", observed=y)


def build(name, explicit=True):
    with pm.Model(coords=COORDS) as model:
        (_of_effect if name in EFFECTS else _of_likelihood)(name, explicit)
    return model


@cache
def marginal(name):
    return pml.marginalize(build(name), method="laplace")
