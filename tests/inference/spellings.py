"""Many small models of one data set, by name. Each lists what differs from a plain model."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov

import pymc_laplace as pml
from tests.inference.cases import Case, quietly_fit

rng = np.random.default_rng(5)
ROWS, UNITS = 120, 30
g, h = np.repeat(np.arange(UNITS), 4), rng.integers(8, size=ROWS)
two, three = rng.integers(2, size=ROWS), rng.integers(3, size=ROWS)
x, w = rng.normal(size=(2, ROWS))
xy, ONE, W = Case.sites[g], np.ones(ROWS), Case.W
Z, Z3 = np.column_stack([ONE, x]), np.column_stack([ONE, x, w])
u = rng.normal(size=(UNITS, 2))[g] * [0.5, 0.4]
f = 1 + 0.4 * x + np.sin(5 * xy[:, 0]) * np.cos(4 * xy[:, 1]) + (u * Z).sum(axis=1)
NORMAL, COUNTS = f + 0.5 * rng.normal(size=ROWS), rng.poisson(np.exp(f))
BINARY = 1 * (NORMAL > 1)


def sd(name, **options):
    return pm.HalfFlat(name, **options)


def lkj(n):
    return pm.LKJCholeskyCov("L", n=n, eta=1, sd_dist=pm.HalfNormal.dist(shape=n))[0]


def linear(*columns):
    return np.column_stack(columns) @ pm.Flat("b", shape=len(columns))


def field(kernel=cov.Matern12, ls=None, coords=xy, name="sigma", **options):
    return pml.Field(coords, kernel(2, ls=sd("ls") if ls is None else ls), sd(name), **options)


def shared_scale():
    s = sd("s")
    return {"g": pml.Grouped(g, s), "h": pml.Grouped(h, s)}


def correlation():
    r = pm.Uniform("r", -1, 1)
    return sd("s", shape=2)[:, None] * pt.stacklists([[1.0, 0.0], [r, pt.sqrt(1 - r**2)]])


ETAS = {
    "1": lambda: pm.Flat("a"),
    "x": lambda: linear(ONE, x),
    "w": lambda: linear(ONE, w),
    "x+w": lambda: linear(ONE, x, w),
    "mixed": lambda: linear(1e4 * w + x, 2000 + x, 1e-5 * ONE),
    "aliased": lambda: linear(ONE, x, 2 * x + 1, 0 * x),
    "dummies": lambda: linear(ONE, *np.eye(3)[three].T),
    "zero-sum": lambda: pm.Flat("a") + pm.ZeroSumNormal("c", shape=3)[three],
    "two zero-sums": lambda: ETAS["zero-sum"]() + pm.ZeroSumNormal("d", shape=3)[three],
    "simplex": lambda: pm.Flat("a") + Z3 @ pm.Dirichlet("p", np.ones(3)),
    "product": lambda: pm.Flat("a") + sd("c") * sd("d") * x,
    "negative": lambda: linear(ONE, w) - sd("c") * x,
    "positive": lambda: linear(ONE, w) + sd("c") * x,
    "curve": lambda: pm.Flat("a") + pm.Flat("c") * pt.tanh(pm.Flat("d") * x),
    "known curve": lambda: pm.Flat("a") + pm.Flat("c") * np.tanh(0.5 * x),
}
FAMILIES = {
    "normal": lambda: (pml.Normal(sd("e")), NORMAL),
    "e=0.5": lambda: (pml.Normal(0.5), NORMAL),
    "e=0.6": lambda: (pml.Normal(0.6), NORMAL),
    "e>2": lambda: (pml.Normal(pm.Uniform("e", 2, 9)), NORMAL),
    "e by two": lambda: (pml.Normal(sd("e", shape=2)[two]), NORMAL),
    "e by three": lambda: (pml.Normal(sd("e", shape=3)[three]), NORMAL),
    "e by six": lambda: (pml.Normal(sd("e", shape=6)[3 * two + three]), NORMAL),
    "e by year": lambda: (
        pml.Normal(pt.exp(pm.Flat("e0") + pm.Flat("e1") * (2000.0 + two))),
        NORMAL,
    ),
    "e by w": lambda: (pml.Normal(pt.exp(pm.Flat("e") + 0.1 * pm.Flat("c") * w)), NORMAL),
    "e by curve": lambda: (
        pml.Normal(pt.exp(pm.Flat("e") + pm.Normal("c", 0.1) * pt.tanh(pm.Normal("d", 1) * w))),
        NORMAL,
    ),
    "poisson": lambda: (pml.Poisson(), COUNTS),
    "fractional": lambda: (pml.Poisson(fractional=True), COUNTS),
    "nb": lambda: (pml.NegativeBinomial(sd("alpha")), COUNTS),
    "alpha=3": lambda: (pml.NegativeBinomial(3.0), COUNTS),
    "alpha<50": lambda: (pml.NegativeBinomial(pm.Uniform("alpha", 0, 50)), COUNTS),
    "alpha by two": lambda: (pml.NegativeBinomial(sd("alpha", shape=2)[two]), COUNTS),
    "bernoulli": lambda: (pml.Bernoulli(), BINARY),
    "binomial": lambda: (pml.Binomial(1), BINARY),
    "probit": lambda: (pml.Bernoulli("probit"), BINARY),
}
EFFECTS = {
    "none": dict,
    "g": lambda: {"g": pml.Grouped(g, sd("s"))},
    "h": lambda: {"g": pml.Grouped(h, sd("s"))},
    "g but one row": lambda: {"g": pml.Grouped(np.append(g[:-1], 0), sd("s"))},
    "s=0.5": lambda: {"g": pml.Grouped(g, 0.5)},
    "s=0.01": lambda: {"g": pml.Grouped(g, 0.01)},
    "signed s": lambda: {"g": pml.Grouped(g, pm.Normal("s", 1))},
    "g+h": lambda: {"g": pml.Grouped(g, sd("s")), "h": pml.Grouped(h, sd("t"))},
    "relabelled": lambda: {"i": pml.Grouped(7 - h, sd("s")), "j": pml.Grouped(-g, sd("v") ** 0.5)},
    "tied": shared_scale,
    "g twice": lambda: {"g": pml.Grouped(g, sd("s")), "h": pml.Grouped(-g, sd("t"))},
    "rows": lambda: {"rows": pml.Grouped(np.arange(ROWS), sd("s"))},
    "identity": lambda: {"g": pml.Correlated(g, sd("v") ** 2 * np.eye(UNITS))},
    "matrix": lambda: {"g": pml.Correlated(g, sd("v") * (np.eye(UNITS) + 0.2 * W))},
    "slope": lambda: {"h": pml.Grouped(g, sd("t"), design=Z[:, 1:])},
    "split": lambda: EFFECTS["g"]() | EFFECTS["slope"](),
    "diagonal": lambda: {"g": pml.Grouped(g, design=Z, chol=pt.diag(sd("s", shape=2)))},
    "lkj": lambda: {"g": pml.Grouped(g, design=Z, chol=lkj(2))},
    "correlation": lambda: {"g": pml.Grouped(g, design=Z, chol=correlation())},
    "mixed lkj": lambda: {"g": pml.Grouped(g, design=Z @ [[5, 0.1], [50, 0]], chol=lkj(2))},
    "lkj of a year": lambda: {"g": pml.Grouped(g, design=Z + np.array([0, 2000]), chol=lkj(2))},
    "lkj of w": lambda: {"g": pml.Grouped(g, design=Z3[:, ::2], chol=lkj(2))},
    "lkj of three": lambda: {"g": pml.Grouped(g, design=Z3[:, ::-1], chol=lkj(3))},
    "square root": lambda: {"g": pml.Grouped(g, design=Z, chol=pm.Normal("R", np.eye(2)))},
    "field": lambda: {"u": field()},
    "ls=0.2": lambda: {"u": field(ls=0.2)},
    "ls=0.3": lambda: {"u": field(ls=0.3)},
    "ls>5": lambda: {"u": field(ls=pm.Uniform("ls", 5, 9))},
    "matern32": lambda: {"u": field(cov.Matern32)},
    "exponential": lambda: {"u": field(cov.Exponential)},
    "any matern": lambda: {"u": field(lambda n, ls: pml.Matern(n, ls, 0.5), coords=1e4 * xy + 1e6)},
    "other sites": lambda: {"u": field(coords=xy**2)},
    "anisotropic": lambda: {"u": field(ls=sd("ls", shape=2))},
    "amplitude": lambda: {"u": pml.Field(xy, sd("v") * cov.Matern12(2, sd("range")))},
    "both scales": lambda: {"u": field(lambda n, ls: sd("v") * cov.Matern12(n, ls))},
    "nugget": lambda: {"u": field(nugget=sd("tau"))},
    "field+g": lambda: EFFECTS["g"]() | EFFECTS["field"](),
    "white noise": lambda: {
        "u": field(lambda n, ls: cov.Matern12(n, ls) + cov.WhiteNoise(sd("tau")))
    },
    "sum": lambda: {
        "u": field(lambda n, ls: cov.Matern12(n, ls) + sd("v") * cov.ExpQuad(n, sd("range")))
    },
    "vecchia": lambda: {"u": field(approx=pml.Vecchia(8))},
    "vecchia anisotropic": lambda: {"u": field(ls=sd("ls", shape=2), approx=pml.Vecchia(10))},
    "icar": lambda: {"u": pml.ICAR(g, W, sd("s"))},
    "other map": lambda: {"u": pml.ICAR((7 * g) % UNITS, W, sd("s"))},
    "bym": lambda: EFFECTS["icar"]() | {"g": pml.Grouped(g, sd("t"))},
    "bym2": lambda: {"u": pml.BYM2(g, W, sd("sigma"), pm.Uniform("rho"))},
    "rho=0.3": lambda: {"u": pml.BYM2(g, W, sd("sigma"), 0.3)},
    "rho>0.5": lambda: {"u": pml.BYM2(g, W, sd("sigma"), pm.Uniform("rho", 0.5, 1))},
    "car": lambda: {"u": pml.CAR(g, W, sd("s"), pm.Uniform("alpha", -1, 1))},
    "positive car": lambda: {"u": pml.CAR(g, W, sd("s"), pm.Uniform("alpha"))},
    "alpha=0": lambda: {"u": pml.CAR(g, W, sd("s"), 0.0)},
}
OTHERS = {
    "ridge": lambda model: pm.Potential("ridge", -0.1 * (model["b"] ** 2).sum()),
    "stiff ridge": lambda model: pm.Potential("ridge", -5 * (model["b"] ** 2).sum()),
    "survey": lambda model: pm.Normal("survey", pm.Flat("m"), sd("k"), observed=w),
    "centred survey": lambda model: pm.Normal("survey", 0, sd("k"), observed=w),
    "other survey": lambda model: pm.Normal("survey", pm.Flat("m"), sd("k"), observed=x),
    "summed survey": lambda model: pm.Potential(
        "survey", pm.logp(pm.Normal.dist(pm.Flat("m"), sd("k")), w).sum()
    ),
}


@cache
def spelled(words, **options):
    """The fit of a model such as "x, poisson, g". The default is "1, normal, none"."""
    words = words.split(", ")
    assert all(word in ETAS | FAMILIES | EFFECTS | OTHERS for word in words)

    def chosen(table):
        return table[next((word for word in words if word in table), next(iter(table)))]()

    with pm.Model() as model:
        family, y = chosen(FAMILIES)
        pml.GLMM("y", family, chosen(ETAS), chosen(EFFECTS), "laplace", observed=y)
        for word in words:
            if word in OTHERS:
                OTHERS[word](model)
    return quietly_fit(model, **options)
