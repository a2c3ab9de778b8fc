"""Seeded random models across families, effects, methods, sizes and units, with their truths."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse, special, stats

import pymc_laplace as pml

FAMILIES = ["poisson", "negbin", "gamma", "binomial", "bernoulli", "beta", "normal"]
# Seeds from here on draw from these instead, so that each earlier seed keeps its model.
FIELD_SEEDS = 100_000
FIELD_FAMILIES = [
    *["tweedie", "negbin1", "betabinomial", "t", "lognormal", "ordinal", "censored", "joint"],
    *["inflated poisson", "inflated negbin", "hurdle poisson", "hurdle negbin", "hurdle gamma"],
]
STRUCTURES = [
    *["field", "field", "nugget", "nugget", "anisotropic", "vecchia", "field and groups"],
    *["groups", "crossed", "nested", "slopes", "correlated", "CAR", "ICAR", "BYM2"],
]
# And these draw from all the families, with effects along a line or on a mesh.
SERIES_SEEDS = 200_000
SERIES = ["mesh", "mesh", "AR1", "walk", "second walk", "smooth", "smooth and groups", "evolving"]
KERNELS = {
    "Matern12": pm.gp.cov.Matern12,
    "Matern32": pm.gp.cov.Matern32,
    "Matern52": pm.gp.cov.Matern52,
    "Matern 1": lambda dim, ls: pml.Matern(dim, ls, 1.0),
    "ExpQuad": pm.gp.cov.ExpQuad,
    "Spherical": pml.Spherical,
}


@dataclass(frozen=True)
class RandomModel:
    description: str
    model: pm.Model
    truth: dict
    options: dict  # of `fit`


class _Builder:
    """Declares each part in the current model, and simulates it."""

    def __init__(self, rng, windows=False):
        self.windows = windows  # whether each group of slopes has its own stretch of the covariate
        self.rng, self.truth, self.notes = rng, {}, []
        self.units = int(rng.choice([30, 60, 120, 250], p=[0.3, 0.35, 0.25, 0.1]))
        self.unit = np.repeat(np.arange(self.units), rng.choice([1, 2, 5]))
        self.sd = rng.choice([0.1, 0.4, 0.8, 1.5])
        self.total = np.zeros(len(self.unit))

    def positive(self, name, value):
        self.truth[name] = value
        return pm.HalfFlat(name, shape=np.shape(value))

    def share(self, name):
        self.truth[name] = self.rng.uniform(0.2, 0.95)
        return pm.Uniform(name)

    def add(self, K, index):
        self.total += self.rng.multivariate_normal(np.zeros(len(K)), K, method="eigh")[index]

    def field(self, kind):
        rng, scale = self.rng, 10.0 ** self.rng.integers(-2, 6)
        points = rng.random((self.units, 2))
        if rng.random() < 0.3:  # villages in clusters
            points = points[rng.integers(8, size=self.units)] + rng.normal(0, 0.04, points.shape)
        name = rng.choice([k for k in KERNELS if kind != "vecchia" or k != "ExpQuad"])
        ls = np.exp(rng.uniform(np.log(0.04), np.log(0.6), (2,) if kind == "anisotropic" else ()))
        self.notes.append(f"{name}, unit {scale:g}")
        K = KERNELS[name](2, ls)(points).eval(mode="FAST_COMPILE")
        self.add(self.sd**2 * (K + (kind == "nugget") * 0.3 * np.eye(self.units)), self.unit)
        return pml.Field(
            scale * (points + 60)[self.unit],
            KERNELS[name](2, self.positive("ls", scale * ls)),
            self.positive("sigma", self.sd),
            self.positive("tau", self.sd * 0.3**0.5) if kind == "nugget" else None,
            pml.Vecchia(10) if kind == "vecchia" else None,
        )

    def groups(self, name, labels):
        sd = self.sd * self.rng.uniform(0.5, 1.2)
        self.total += self.rng.normal(0, sd, labels.max() + 1)[labels]
        return pml.Grouped(labels, self.positive(name, sd))

    def slopes(self):
        scale, labels = 10.0 ** self.rng.integers(-2, 3), self.unit // 3
        design = np.column_stack([np.ones(len(labels)), scale * self.rng.normal(size=len(labels))])
        s = self.positive("s", self.sd * np.array([1, 0.5 / scale]))
        self.truth["r"] = rho = self.rng.uniform(-0.8, 0.8)
        r = pm.Uniform("r", -1, 1)
        true = self.truth["s"][:, None] * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])
        draws = self.rng.normal(size=(labels.max() + 1, 2)) @ true.T
        self.total += (design * draws[labels]).sum(axis=1)
        if self.windows:  # each line keeps its level in its window, so the truth is only a start
            self.notes.append("windows")
            design[:, 1] += 8 * scale * self.rng.normal(size=labels.max() + 1)[labels]
        chol = s[:, None] * pt.stack([pt.stack([1.0, 0.0]), pt.stack([r, pt.sqrt(1 - r**2)])])
        return pml.Grouped(labels, design=design, chol=chol)

    def areal(self, kind):
        paths = [sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) for n in (5, self.units // 5)]
        W, sigma = sparse.kronsum(*paths).toarray(), self.positive("sigma", self.sd)
        D = np.diag(W.sum(axis=1))
        K = np.linalg.pinv(D - W, hermitian=True)
        if kind == "CAR":
            effect = pml.CAR(self.unit, W, sigma, self.share("a"))
            K = np.linalg.inv(D - self.truth["a"] * W)
        elif kind == "BYM2":
            effect, rho = pml.BYM2(self.unit, W, sigma, self.share("rho")), self.truth["rho"]
            K = rho * K / np.exp(np.log(K.diagonal()).mean()) + (1 - rho) * np.eye(len(W))
        else:
            effect = pml.ICAR(self.unit, W, sigma)
        self.add(self.sd**2 * K, self.unit)
        return effect

    def mesh(self, times=1):
        """A field that evolves over so many times."""
        rng, scale = self.rng, 10.0 ** self.rng.integers(-2, 6)
        points, ls = rng.random((self.units, 2)), np.exp(rng.uniform(np.log(0.1), np.log(0.5)))
        K, time = pml.Matern(2, ls, 1.0)(points).eval(mode="FAST_COMPILE"), self.unit % times
        rho, year = rng.uniform(0, 0.9), np.arange(self.units) % times
        self.add(self.sd**2 * K * rho ** np.abs(year[:, None] - year), self.unit)
        cov, sigma = (
            pml.Matern(2, self.positive("ls", scale * ls), 1.0),
            self.positive("s", self.sd),
        )
        field = pml.Field(scale * points[self.unit], cov, sigma, approx=pml.SPDE(cutoff=scale / 8))
        if times == 1:
            return field
        self.truth["r"] = rho
        return pml.SpaceTime(field, 2000 + time, pm.Uniform("r", -1, 1))

    def series(self, kind):
        rng, steps = self.rng, np.arange(self.units // 2)
        time = self.unit // 2
        if kind == "AR1":
            self.truth["r"] = rho = rng.uniform(-0.6, 0.95)
            self.add(self.sd**2 * rho ** np.abs(steps[:, None] - steps), time)
            return pml.AR1(1990 + time, pm.Uniform("r", -1, 1), self.positive("sigma", self.sd))
        order, values = 1 + (kind == "second walk"), rng.normal(size=len(steps))
        for _ in range(order):
            values = np.cumsum(values)
        values -= np.polyval(np.polyfit(steps, values, order - 1), steps)
        sigma = self.sd / values.std()
        self.total += sigma * values[time]
        return pml.RandomWalk(1990 + time, self.positive("sigma", sigma), order)

    def smooth(self):
        x = self.rng.random(self.units)[self.unit]
        self.total += self.sd * np.cos(2 * np.pi * self.rng.integers(1, 4) * x)
        return pml.Smooth(x * 10.0 ** self.rng.integers(-2, 4), self.positive("sigma", self.sd))

    def effects(self, kind):
        other = self.rng.integers(12, size=len(self.unit))
        match kind:
            case "mesh" | "evolving":
                return {"u": self.mesh(1 if kind == "mesh" else 3)}
            case "AR1" | "walk" | "second walk":
                return {"u": self.series(kind)}
            case "smooth":
                return {"u": self.smooth()}
            case "smooth and groups":
                return {"u": self.smooth(), "v": self.groups("s2", other)}
            case "groups":
                return {"u": self.groups("s1", self.unit // 2)}
            case "crossed":
                return {"u": self.groups("s1", self.unit // 2), "v": self.groups("s2", other)}
            case "nested":
                inner, outer = self.unit // 2, self.unit // 6
                return {"u": self.groups("s1", inner), "v": self.groups("s2", outer)}
            case "slopes":
                return {"u": self.slopes()}
            case "correlated":
                family = np.arange(self.units) // 5
                K = (np.eye(self.units) + (family[:, None] == family)) / 2
                self.add(self.sd**2 * K, self.unit)
                return {"u": pml.Correlated(self.unit, self.positive("sigma", self.sd) ** 2 * K)}
            case "CAR" | "ICAR" | "BYM2":
                return {"u": self.areal(kind)}
            case "field and groups":
                return {"u": self.field("field"), "v": self.groups("s2", other)}
        return {"u": self.field(kind)}

    def with_zeros(self, kind, f):
        rng, (wrapper, inner) = self.rng, kind.split()
        x = rng.normal(*[(0, 1), (2005, 9)][rng.integers(2)], len(f))
        slope, Z = 0.6 / x.std(), np.column_stack([np.ones(len(f)), x])
        self.truth["zero"] = true = np.array([rng.uniform(0, 1.5) - slope * x.mean(), slope])
        odds, logit_psi = Z @ true, Z @ pm.Flat("zero", shape=2)
        family, y = self.response(inner, f)
        if wrapper == "inflated":
            return pml.ZeroInflated(family, logit_psi), y * (rng.logistic(size=len(f)) < odds)
        if inner != "gamma":
            alpha = self.truth.get("alpha", 1e6)
            counts = stats.nbinom(alpha, alpha / (alpha + np.exp(f)))
            y = counts.isf(rng.random(len(f)) * counts.sf(0)).clip(1)
        effects = {}
        if rng.random() < 0.5:
            labels = self.unit // 5
            odds += rng.normal(size=labels.max() + 1)[labels]
            effects["w"] = pml.Grouped(labels, self.positive("s3", 1.0))
        return pml.Hurdle(family, logit_psi, effects), y * (rng.logistic(size=len(f)) < odds)

    def response(self, kind, f):
        if " " in kind:
            return self.with_zeros(kind, f)
        rng, shape = self.rng, self.rng.choice([2.0, 10.0])
        match kind:
            case "tweedie":
                self.truth["p"] = p = rng.uniform(1.1, 1.9)
                mu, phi = np.exp(f), 4 / shape
                count = rng.poisson(mu ** (2 - p) / (phi * (2 - p)))
                y = rng.gamma(count * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))
                return pml.Tweedie(self.positive("phi", phi), pm.Uniform("p", 1, 2)), y
            case "negbin1":
                phi = 5 / shape
                y = rng.poisson(rng.gamma(np.exp(f) / phi, phi))
                return pml.NegativeBinomial1(self.positive("phi", phi)), y
            case "betabinomial":
                n, p, nu = rng.integers(2, 30, len(f)), special.expit(f), 2 * shape
                y = rng.binomial(n, rng.beta(p * nu, (1 - p) * nu))
                return pml.BetaBinomial(n, self.positive("nu", nu)), y
            case "t":
                family = pml.StudentT(self.positive("nu", shape + 1), self.positive("noise", 0.5))
                return family, f + 0.5 * rng.standard_t(shape + 1, len(f))
            case "lognormal":
                family = pml.LogNormal(self.positive("noise", 1 / shape))
                return family, rng.lognormal(f, 1 / shape)
            case "ordinal":
                latent = f + rng.logistic(size=len(f))
                self.truth["cuts"] = cuts = np.quantile(latent, [0.2, 0.5, 0.7, 0.9])
                free = pm.Flat("cuts", shape=4, transform=pm.distributions.transforms.ordered)
                return pml.OrderedLogistic(free), np.searchsorted(cuts, latent)
            case "censored":
                time = np.exp(f) * rng.weibull(shape**0.5, len(f))
                end = np.quantile(time, 0.75) * rng.uniform(0.5, 2, len(f))
                family = pml.Custom(_survival, self.positive("shape", shape**0.5), end)
                return family, np.minimum(time, end)
            case "joint":
                kinds, which = ["poisson", "gamma", "binomial"], rng.integers(3, size=len(f))
                families, y = zip(*(self.response(own, f) for own in kinds), strict=True)
                return pml.ByRow(dict(enumerate(families)), which), np.choose(which, y)
            case "poisson":
                return pml.Poisson(), rng.poisson(np.exp(f))
            case "negbin":
                family = pml.NegativeBinomial(self.positive("alpha", shape))
                return family, rng.poisson(rng.gamma(shape, np.exp(f) / shape))
            case "gamma":
                return pml.Gamma(self.positive("alpha", shape)), rng.gamma(shape, np.exp(f) / shape)
            case "beta":
                p, nu = special.expit(f), 4 * shape
                y = rng.beta(p * nu, (1 - p) * nu).clip(1e-6, 1 - 1e-6)
                return pml.Beta(self.positive("nu", nu)), y
            case "normal":
                return pml.Normal(self.positive("noise", 1 / shape)), rng.normal(f, 1 / shape)
        link = rng.choice(["logit", "probit", "cloglog"])
        self.notes.append(link)
        inverse = {"logit": special.expit(f), "probit": special.ndtr(f)}
        n = 1 if kind == "bernoulli" else rng.integers(1, 30, len(f))
        return pml.Binomial(n, link), rng.binomial(n, inverse.get(link, -np.expm1(-np.exp(f))))


def _survival(f, shape, end):
    return pm.Censored.dist(pm.Weibull.dist(shape, pt.exp(f)), None, end)


def random_model(seed):
    rng = np.random.default_rng([2026, seed])
    family = rng.choice([FAMILIES, FIELD_FAMILIES, FAMILIES + FIELD_FAMILIES][seed // FIELD_SEEDS])
    structure = rng.choice(STRUCTURES if seed < SERIES_SEEDS else SERIES)
    methods = ["laplace"] * 4 + ["laplace2"] * 3 + [pml.ELA(200)]
    if structure in ("groups", "slopes"):
        methods += ["quadrature"] * 4
    elif structure in ("field", "nugget", "vecchia", "CAR", "ICAR", "BYM2"):
        methods += [pml.Laplace2("diagonal")] * 2 + [pml.Separable(2)] * (structure == "nugget")
    options = {"method": methods[rng.integers(len(methods))], "reml": bool(rng.random() < 0.3)}
    if isinstance(options["method"], pml.Separable):
        options["reml"] = False
    with pm.Model() as model:
        parts = _Builder(rng, windows=seed < FIELD_SEEDS and seed % 2 == 1)
        effects, rows = parts.effects(structure), len(parts.unit)
        centre, spread = [(0, 1), (2005, 9), (1e5, 3e4)][rng.integers(3)]
        X = np.column_stack([np.ones(rows), rng.normal(centre, spread, rows)])
        shares = ("binomial", "bernoulli", "beta", "betabinomial", "joint")
        level = rng.uniform(-1, 0.5 if family in shares else 4) + 1.5 * (" " in family)
        beta = np.array([level - 0.4 * centre / spread, 0.4 / spread])
        if family == "ordinal":  # its cutpoints are the intercepts
            X, beta = X[:, 1:], beta[1:]
        parts.truth["beta"] = beta
        declared, y = parts.response(family, X @ beta + parts.total)
        pml.GLMM(
            "y", declared, X @ pm.Flat("beta", shape=len(beta)), effects, "laplace", observed=y
        )
    notes = ", ".join([family, structure, *parts.notes, f"{rows} rows", f"sd {parts.sd}"])
    return RandomModel(f"{notes}, {options}", model, parts.truth, options)
