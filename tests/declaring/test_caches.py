"""Models that differ in one thing share no compiled code, in one process or in two."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests.bayes.models import fixed

SITE = np.arange(12) % 4
RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)
BASE = {"link": "logit", "kernel": pm.gp.cov.Matern12, "area": pml.CAR, "method": "laplace"}
CHANGES = {
    "nothing": {},
    "link": {"link": "probit"},
    "kernel": {"kernel": pm.gp.cov.ExpQuad},
    "effect": {"area": pml.BYM2},
    "method": {"method": "laplace2"},
}


def declare(link, kernel, area, method):
    with pm.Model() as model:
        effects = {"f": pml.Field(SITE, kernel(1, 2.0)), "a": area(SITE, RING, 0.5, 0.9)}
        family = pml.Binomial(1000, link)
        pml.GLMM("y", family, pm.Normal("b"), effects, method, observed=500 + 30 * SITE)
    return model


def results(change, mode):
    """The log-probability, then seeded draws of the responses."""
    model, options = declare(**BASE | CHANGES[change]), {"compile_kwargs": {"mode": mode}}
    logp = model.compile_logp([model["y"]], mode=mode)({"b": np.array(0.3)})
    assert logp == pytest.approx(pml.loglik(model, {"b": 0.3}), abs=1e-9)
    posterior = pm.sample_posterior_predictive(
        fixed(2, b=0.3), model, random_seed=1, progressbar=False, **options
    )["posterior_predictive"]
    return [float(logp), *np.ravel(posterior["y"]).tolist()]


def in_process(cache, changes):
    script = (
        "import json, sys; from tests.declaring.test_caches import results\n"
        "print(json.dumps({change: results(change, 'NUMBA') for change in sys.argv[1:]}))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, *changes],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_each_model_gets_its_own_code(tmp_path):
    """Numba draws the same numbers as NumPy, so plain Python gives the expected ones."""
    first = in_process(tmp_path, ["nothing", "link", "kernel"])
    second = in_process(tmp_path, ["effect", "method"])
    expected = {change: results(change, "FAST_COMPILE") for change in CHANGES}
    for change, found in [*first.items(), *second.items()]:
        assert_allclose(found, expected[change], atol=1e-9, err_msg=change)
    assert len({values[0] for values in expected.values()}) == len(CHANGES)
    assert len({tuple(values[1:]) for values in expected.values()}) == len(CHANGES) - 1
