"""Fit a model with an installed copy of the package, which has none of its extras."""

import sysconfig
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_laplace as pml

home = Path(pml.__file__).parent
assert home.parent == Path(sysconfig.get_path("purelib")), f"imported from {home}"
assert (home / "py.typed").is_file()
for name in pml.__all__:
    getattr(pml, name)

rng = np.random.default_rng(1)
xy, x, group = rng.random((150, 2)), rng.normal(size=150), rng.integers(15, size=150)
y = rng.poisson(np.exp(1 + 0.5 * x + np.sin(6 * xy[:, 0]) + rng.normal(0, 0.5, 15)[group]))

for approx in (None, pml.Vecchia(20)):  # the dense solver, then the sparse one
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        cov = pm.gp.cov.Matern32(2, ls=pm.HalfFlat("ls"))
        effects = {
            "field": pml.Field(xy, cov, sigma=pm.HalfFlat("sigma"), approx=approx),
            "group": pml.Grouped(group, pm.HalfFlat("tau")),
        }
        pml.GLMM("y", pml.Poisson(), beta[0] + beta[1] * x, effects, observed=y)
    fit = pml.fit(model)
    print(fit, end="\n\n")
    assert fit.converged
    assert abs(fit.params["beta"][1] - 0.5) < 3 * fit.se["beta"][1] < 0.2
    fit.save("fit.nc")
    assert pml.load_fit("fit.nc", model).loglik == fit.loglik

try:
    pml.datasets.load("sids")
except ImportError as error:
    assert 'pip install "pymc-laplace[examples]"' in str(error), error
else:
    raise AssertionError("this environment is not clean: it has the examples extra")
print(f"pymc-laplace {pml.__version__} works as installed, with PyMC {pm.__version__}.")
