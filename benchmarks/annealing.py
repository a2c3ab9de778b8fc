"""The exact maximum of a likelihood, by Monte Carlo that shares no approximation with a method.

All is plain NumPy on the rows' covariance K. The effects are root(K) u, with u standard normal.
Annealed importance sampling leads from Laplace's Gaussian to the posterior of u, by Hamiltonian
steps, and gives the likelihood. Further steps then give its gradient, by Fisher's identity.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, special


@dataclass(frozen=True)
class Exact:
    loglik: float
    loglik_error: float
    gradients: np.ndarray  # a row for each chain, whose mean is the estimate


def _density(y, trials, f):
    """The log-density without its constant, its slope and its curvature."""
    if trials is None:
        rate = np.exp(f)
        return y * f - rate, y - rate, rate
    p = special.expit(f)
    return y * f - trials * np.logaddexp(0, f), y - trials * p, trials * p * (1 - p)


def _constant(y, trials):
    if trials is None:
        return -special.gammaln(y + 1).sum()
    return (-np.log1p(trials) - special.betaln(y + 1, trials - y + 1)).sum()


def _mode(y, trials, eta, L):
    """And the Cholesky factor of the curvature there."""

    def height(u):
        return _density(y, trials, eta + L @ u)[0].sum() - u @ u / 2

    u = np.zeros(L.shape[1])
    for _ in range(200):
        _, slope, W = _density(y, trials, eta + L @ u)
        root = linalg.cholesky(np.eye(len(u)) + L.T * W @ L, lower=True)
        step = linalg.cho_solve((root, True), L.T @ slope - u)
        if np.abs(step).max() < 1e-6:
            return u, root
        while height(u + step) < height(u) - 1e-9:
            step /= 2
        u = u + step
    raise RuntimeError("The mode was not found.")


def anneal(y, trials, eta, K, slopes, rng, stages, draws, chains=200):
    """`slopes` are pairs of derivatives of eta and K, one for each parameter."""
    values, vectors = linalg.eigh(K)
    kept = values > 1e-10 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    L = vectors * np.sqrt(values)
    centre, root = _mode(y, trials, eta, L)
    back = linalg.solve_triangular(root, np.eye(len(root)), lower=True)  # u = centre + v @ back
    A, f0 = back @ L.T, eta + L @ centre
    at_mode, slope0, W = _density(y, trials, f0)

    def remainder(v):
        """What Laplace's Gaussian misses at its standardised points v, and the gradient."""
        d = v @ A
        value, slope, _ = _density(y, trials, f0 + d)
        return (value - at_mode - d * (slope0 - W * d / 2)).sum(1), (slope - slope0 + W * d) @ A.T

    def move(v, r, force, heat, steps=6):
        """The Gaussian turns the points, and the remainder kicks them."""
        h, p = rng.uniform(0.7, 1.2) * np.pi / 2 / steps, rng.standard_normal(v.shape)
        energy, x, pull = (v * v + p * p).sum(1) / 2 - heat * r, v, force
        for _ in range(steps):
            p = p + h / 2 * heat * pull
            x, p = np.cos(h) * x + np.sin(h) * p, np.cos(h) * p - np.sin(h) * x
            new, pull = remainder(x)
            p = p + h / 2 * heat * pull
        gain = energy - (x * x + p * p).sum(1) / 2 + heat * new
        accept = gain > -rng.standard_exponential(len(v))
        return (
            np.where(accept[:, None], x, v),
            np.where(accept, new, r),
            np.where(accept[:, None], pull, force),
        )

    with np.errstate(all="ignore"):
        v, log_weights = rng.standard_normal((chains, len(root))), np.zeros(chains)
        r, force = remainder(v)
        heats = np.linspace(0, 1, stages + 1) ** 2
        for before, heat in pairwise(heats):
            log_weights += (heat - before) * r
            v, r, force = move(v, r, force, heat)
        # The scores are s' d_eta and (a' dK a - tr(inv(K) dK)) / 2, with s the data's slope and
        # a = inv(K) g. Stein's lemma gives the mean of their Gaussian part, without its noise.
        whiten = vectors.T / np.sqrt(values)[:, None]  # a = u @ whiten
        B, a0 = back @ whiten, centre @ whiten
        gradients = np.zeros((chains, len(slopes)))
        for _ in range(draws):
            v, r, force = move(v, r, force, 1.0)
            d, pull, middle = v @ A, force @ B, a0 + v @ B / 2
            s = _density(y, trials, f0 + d)[1] + W * (d - force @ A)
            for k, (d_eta, dK) in enumerate(slopes):
                gradients[:, k] += s @ d_eta if dK is None else (pull @ dK * middle).sum(1)
        fixed = np.outer(a0, a0) + B.T @ B - whiten.T @ whiten
        gradients /= draws
        gradients += [0 if dK is None else np.sum(fixed * dK) / 2 for _, dK in slopes]
    laplace = (
        at_mode.sum() + _constant(y, trials) - centre @ centre / 2 - np.log(root.diagonal()).sum()
    )
    weights = special.softmax(log_weights)
    loglik = laplace + special.logsumexp(log_weights) - np.log(chains)
    error = np.sqrt(max(weights @ weights - 1 / chains, 0))
    return Exact(float(loglik), float(error), gradients)
