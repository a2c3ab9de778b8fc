"""The mathematics again, plainly, for the tests to compare with. It imports nothing of ours.

Everything is dense and by row. Derivatives of a log-density come from Cauchy's integral formula,
so no derivative here was worked out by hand.
"""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from scipy import linalg, special
from scipy.special import loggamma


def log_density(family, y, f, n=1, phi=1.0):
    """log p(y | f). It takes complex f and phi."""
    if family == "normal":
        return -(((y - f) / phi) ** 2) / 2 - np.log(phi) - np.log(2 * np.pi) / 2
    if family == "poisson":
        return y * f - np.exp(f) - loggamma(y + 1.0)
    if family == "gamma":
        return phi * (np.log(phi * y) - f - y * np.exp(-f)) - np.log(y) - loggamma(phi)
    if family == "negative_binomial":
        ways = loggamma(y + phi) - loggamma(phi) - loggamma(y + 1.0)
        return ways + phi * np.log(phi) + y * f - (y + phi) * np.log(phi + np.exp(f))
    if family == "beta":
        a, b = phi / (1 + np.exp(-f)), phi / (1 + np.exp(f))
        powers = (a - 1) * np.log(y) + (b - 1) * np.log1p(-y)
        return powers + loggamma(phi) - loggamma(a) - loggamma(b)
    if family == "logit":
        success, failure = -np.log(1 + np.exp(-f)), -np.log(1 + np.exp(f))
    elif family == "probit":
        success, failure = special.log_ndtr(f), special.log_ndtr(-f)
    else:
        assert family == "cloglog"
        success, failure = np.log(-special.expm1(-np.exp(f))), -np.exp(f)
    return np.log(special.comb(n, y)) + y * success + (n - y) * failure


def derivatives(function, x, order, radius=0.25):
    """An analytic function at x, and its derivatives up to `order`."""
    circle = radius * np.exp(2j * np.pi * np.arange(24) / 24)
    terms = np.fft.fft(function(x + circle.reshape(-1, *[1] * np.ndim(x))), axis=0).real / 24
    return [terms[k] * factorial(k) / radius**k for k in range(order + 1)]


def difference(function, h=1e-3):
    """The derivative at zero, by central differences of the fourth order."""
    return (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * h)


def simulate(family, f, n, phi, rng):
    if family == "normal":
        return rng.normal(f, phi)
    if family == "poisson":
        return rng.poisson(np.exp(f)).astype(float)
    if family == "gamma":
        return rng.gamma(phi, np.exp(f) / phi)
    if family == "negative_binomial":
        return rng.poisson(rng.gamma(phi, np.exp(f) / phi)).astype(float)
    if family == "beta":
        return np.clip(rng.beta(phi * special.expit(f), phi * special.expit(-f)), 1e-4, 1 - 1e-4)
    inverse = {"logit": special.expit, "probit": special.ndtr}
    p = inverse[family](f) if family in inverse else -np.expm1(-np.exp(f))
    return rng.binomial(n, p).astype(float)


@dataclass(frozen=True)
class Model:
    """y given f = eta + g + X beta, with g ~ N(0, K) by row, and a flat prior on any beta."""

    family: str
    y: np.ndarray
    eta: np.ndarray
    K: np.ndarray
    n: object = 1
    phi: object = 1.0
    weights: object = 1.0
    X: np.ndarray | None = None

    def rows(self, g):
        terms = log_density(self.family, self.y, self.eta + g, self.n, self.phi)
        return self.weights * terms

    @cached_property
    def design(self):
        """g + X beta = Z u, and the prior precision of each u: one, or zero for beta."""
        values, vectors = np.linalg.eigh(self.K)
        kept = values > 1e-13 * values[-1]
        Z = vectors[:, kept] * np.sqrt(values[kept])
        Z = Z if self.X is None else np.hstack([Z, self.X])
        return Z, 1.0 * (np.arange(Z.shape[1]) < kept.sum())

    def joint(self, u):
        Z, q = self.design
        return self.rows(u @ Z.T).sum(axis=-1) - (u**2 @ q + q.sum() * np.log(2 * np.pi)) / 2

    @cached_property
    def mode(self):
        """u at the mode, the rows' derivatives there, and minus the Hessian."""
        Z, q = self.design
        u = np.zeros(len(q))
        for _ in range(200):
            d = derivatives(self.rows, Z @ u, 4)
            H = np.diag(q) - Z.T * d[2] @ Z
            values, vectors = np.linalg.eigh(H)
            step = vectors @ ((Z.T @ d[1] - q * u) @ vectors / np.abs(values))
            if np.abs(step).max(initial=0) < 1e-12:
                return u, d, H
            step /= max(1.0, np.abs(Z @ step).max())
            while self.joint(u + step) < self.joint(u) - 1e-9:
                step /= 2
            u = u + step
        raise AssertionError("the mode was not found")

    @property
    def C(self):
        Z = self.design[0]
        return Z @ np.linalg.solve(self.mode[2], Z.T)

    def laplace(self):
        u, _, H = self.mode
        return self.joint(u) - np.linalg.slogdet(H / (2 * np.pi))[1] / 2

    def laplace2(self, pairs=True):
        """`pairs` marks the pairs of rows that the cubic sum keeps."""
        (*_, d3, d4), C = self.mode[1], self.C
        c = C.diagonal()
        cubic = d3 @ (pairs * C**3) @ d3 / 12
        return self.laplace() + d4 @ c**2 / 8 + (d3 * c) @ C @ (d3 * c) / 8 + cubic

    def ep(self, cell):
        """One site at a time, for the rows that share a number in `cell`.

        It gives the value, the cumulant sum, and the mean and covariance of the rows' effects.
        """
        (Z, q), weights = self.design, np.broadcast_to(self.weights, len(cell))
        S = 1.0 * (cell[:, None] == np.unique(cell[weights > 0]))
        A, (u, d, _) = Z[S.argmax(axis=0)], self.mode
        tau = np.maximum(-d[2] @ S, 0.01)
        nu, t = d[1] @ S + tau * (A @ u), np.linspace(-14, 14, 281)
        log_z, k3, k4 = np.zeros((3, len(A)))
        for _ in range(200):
            before = np.r_[nu, tau]
            for i, a in enumerate(A):
                V = np.linalg.inv(np.diag(q) + A.T * tau @ A)
                c, mean = a @ V @ a, a @ V @ A.T @ nu
                g = mean + np.sqrt(c) * t
                logs = self.rows(g[:, None]) @ S[:, i] - nu[i] * g + tau[i] * g**2 / 2 - t**2 / 2
                w = special.softmax(logs)
                log_z[i] = special.logsumexp(logs) + np.log(0.1 / np.sqrt(2 * np.pi))
                m2, m3, m4 = (w @ (g - w @ g) ** k for k in (2, 3, 4))
                k3[i], k4[i] = m3 / m2**1.5, m4 / m2**2 - 3
                tau[i], nu[i] = tau[i] + 1 / m2 - 1 / c, nu[i] + w @ g / m2 - mean / c
            if np.abs(np.r_[nu, tau] - before).max(initial=0) < 1e-9:
                break
        else:
            raise AssertionError("expectation propagation did not converge")
        V = np.linalg.inv(H := np.diag(q) + A.T * tau @ A)
        u, C = V @ A.T @ nu, A @ V @ A.T
        flat = (len(q) - q.sum()) * np.log(2 * np.pi)
        value = log_z.sum() + (u @ H @ u - np.linalg.slogdet(H)[1] + flat) / 2
        R = np.triu(C / np.sqrt(np.outer(C.diagonal(), C.diagonal())), 1)
        return value, k3 @ R**3 @ k3 / 6 + k4 @ R**4 @ k4 / 24, Z @ u, Z @ V @ Z.T

    def separable(self, order, site):
        """Equation 25 of Evangelou, Zhu and Smith, over the sites with data."""
        has_data = np.broadcast_to(self.weights, len(site)) > 0
        S = 1.0 * (site[:, None] == np.unique(site[has_data]))
        first = S.argmax(axis=0)
        K = self.K[np.ix_(first, first)]
        P = np.linalg.inv(K)
        s, z = P.diagonal(), np.zeros(len(K))
        for _ in range(60):
            d0, d1, d2, d3, d4 = (d @ S for d in derivatives(self.rows, S @ z, 4))
            step = np.clip((d1 - s * z) / np.abs(s - d2), -0.5, 0.5)
            if np.abs(step).max() < 1e-12:
                break
            z = z + step
        lam, x2, x3, x4 = s * z - P @ z, s - d2, -d3, -d4
        terms = d0 - s * z**2 / 2 + lam * z / 2 - np.log(x2) / 2
        if order == 2:
            terms += lam**2 / (2 * x2) - lam * x3 / (2 * x2**2)
            terms += 5 * x3**2 / (24 * x2**3) - x4 / (8 * x2**2)
        return terms.sum() - np.linalg.slogdet(K)[1] / 2

    def integral(self, step=0.4, reach=9):
        """The trapezoid rule on a grid around the mode, for up to three or four variables."""
        u, _, H = self.mode
        root = step * np.linalg.inv(np.linalg.cholesky(H))
        axis = np.arange(-round(reach / step), round(reach / step) + 1)
        grid = np.stack(np.meshgrid(*[axis] * len(u)), axis=-1).reshape(-1, len(u))
        grid = grid[(grid**2).sum(axis=1) <= axis[-1] ** 2]
        return special.logsumexp(self.joint(u + grid @ root)) + np.linalg.slogdet(root)[1]


def gaussian_loglik(residual, V, X=None):
    """The closed form of a linear mixed model's likelihood, or with X its restricted one."""
    value, P = -np.linalg.slogdet(2 * np.pi * V)[1] / 2, np.linalg.inv(V)
    if X is not None:
        value -= np.linalg.slogdet(X.T @ P @ X / (2 * np.pi))[1] / 2
        P = P - P @ X @ np.linalg.solve(X.T @ P @ X, X.T @ P)
    return value - residual @ P @ residual / 2


def grouped_loglik(family, y, eta, group, sigma, n=1, phi=1.0):
    """One random intercept, integrated on a fixed grid. `eta` may have leading axes."""
    z = np.arange(-7, 7.01, 0.125)
    rows = log_density(family, y, eta[..., None, :] + sigma * z[:, None], n, phi)
    groups = rows @ (group[:, None] == np.unique(group)) - z[:, None] ** 2 / 2
    return (special.logsumexp(groups, axis=-2) + np.log(0.125 / np.sqrt(2 * np.pi))).sum(axis=-1)


def gradient(function, x, h=1e-4):
    return np.array([function(x + e) - function(x - e) for e in h * np.eye(len(x))]) / (2 * h)


def newton(function, x):
    """The Newton step from x in standard errors, which is zero at a maximum, and those errors."""
    covariance = np.linalg.inv(-gradient(lambda x: gradient(function, x), x, 1e-3))
    se = np.sqrt(covariance.diagonal())
    return covariance @ gradient(function, x) / se, se


def distances(coords, ls=1.0):
    return np.linalg.norm((coords[:, None] - coords) / ls, axis=2)


def matern(r, nu):
    x = np.maximum(np.sqrt(2 * nu) * r, 1e-30)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1.0)


def spherical(r):
    return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0)


def vecchia(K, coords, neighbors):
    """The covariance when each site, in the order given, depends on its nearest earlier ones."""
    A, v, d = np.eye(len(K)), K.diagonal().copy(), distances(coords)
    for i in range(1, len(K)):
        near = np.argsort(d[i, :i])[:neighbors]
        b = np.linalg.solve(K[np.ix_(near, near)], K[near, i])
        A[i, near], v[i] = -b, K[i, i] - b @ K[near, i]
    return np.linalg.inv(A.T / v @ A)


def car(W, alpha):
    degree = W.sum(axis=1)
    return np.linalg.inv(np.diag(np.where(degree > 0, degree, 1)) - alpha * W)


def icar(W):
    """The pseudo-inverse sums to zero in each component. An island has variance one."""
    degree = W.sum(axis=1)
    return linalg.pinvh(np.diag(degree) - W, atol=1e-10) + np.diag(1.0 * (degree == 0))


def bym2(W, rho):
    K = icar(W)
    together = np.linalg.matrix_power(np.eye(len(W)) + W, len(W)) > 0
    scale = np.exp(together @ np.log(K.diagonal()) / together.sum(axis=1))
    return rho * K / scale + (1 - rho) * np.eye(len(W))
