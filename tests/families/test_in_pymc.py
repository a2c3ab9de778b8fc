"""Each family in PyMC's own graphs: the Op, the explicit model, and forward draws."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from tests import naive
from tests.families import models
from tests.families.models import GROUP, KINDS, model, responses

pytestmark = [pytest.mark.pymc, pytest.mark.usefixtures("uncompiled")]
kinds = pytest.mark.parametrize("kind", KINDS)


@kinds
def test_the_op_and_its_gradient(kind):
    declared, point = model(kind), model(kind).initial_point()
    both = declared.compile_fn([declared.logp(), declared.dlogp()])
    rng = np.random.default_rng(0)
    direction = {name: rng.normal(size=np.shape(v)) for name, v in point.items()}
    slope = naive.difference(lambda h: both({k: v + h * direction[k] for k, v in point.items()})[0])
    flat = np.hstack([direction[v.name] for v in declared.value_vars])
    assert both(point)[1] @ flat == pytest.approx(slope, rel=1e-6)


@kinds
def test_the_latent_model(kind):
    y = np.where(np.arange(models.ROWS) == 5, np.nan, responses(kind))
    for declared, kept in ((model(kind), slice(None)), (models.declare(kind, y), ~np.isnan(y))):
        latent = pml.latent_model(declared, centered=False)
        point = {
            k: v + 0.3 * np.sin(1 + np.arange(v.size)).reshape(v.shape)
            for k, v in latent.initial_point().items()
        }
        named = [*(rv.name for rv in declared.free_RVs), *(v.name for v in latent.deterministics)]
        outputs = [
            latent.logp(latent["y"]),
            *latent.replace_rvs_by_values([latent[n] for n in named]),
        ]
        logp, *values = latent.compile_fn(
            outputs, inputs=latent.value_vars, on_unused_input="ignore"
        )(point)
        t = dict(zip(named, values, strict=True))
        given = models.law(kind, t, t["u"][GROUP], t["v"][GROUP] if "v" in t else 0.0)
        assert logp == pytest.approx(given.logp(responses(kind))[kept].sum())
    theirs, ours = (np.arcsinh(pm.draw(m["y"], 40, random_seed=0)) for m in (latent, declared))
    assert stats.ks_2samp(theirs.mean(axis=1), ours.mean(axis=1)).pvalue > 1e-3
