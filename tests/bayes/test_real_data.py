"""Short runs on the data of examples/nuts_long_run.py, against its long reference runs."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import softmax

import nuts_long_run
import pymc_laplace as pml
from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.model.copying import model_with_method
from tests.bayes.models import SHORT

pytestmark = pytest.mark.usefixtures("uncompiled")
# The posterior mean and standard deviation under NUTS on `pml.latent_model`
REFERENCE = {
    "rongelap": {"intercept": (1.82, 0.105), "ls": (119, 37.6), "sigma": (0.573, 0.063)},
    "rhizoctonia": {"intercept": (-1.72, 0.113), "range": (171, 90), "nugget": (0.707, 0.091)},
    "salamander": {"sigma_female": (1.28, 0.288), "sigma_male": (1.21, 0.280)},
}


@pytest.mark.parametrize("name", REFERENCE)
def test_the_second_order_agrees_with_explicit_effects(name, dataset):
    model = model_with_method(nuts_long_run.RUNS[name][0](dataset(name)), pml.Laplace2())
    # The start and the mass matrix come from a fit, which spares the tuning.
    fit = pml.fit(model)
    z = PosteriorDraws(fit.to_arviz(100, chains=1, random_seed=1), model).z
    step = pm.NUTS(scaling=np.cov(z.T), is_cov=True, step_scale=0.7, max_treedepth=3, model=model)
    options = SHORT | {"draws": 50, "tune": 0, "chains": 1, "initvals": fit.params}
    idata = pm.sample(model=model, random_seed=1, step=step, **options)
    for parameter, (mean, sd) in REFERENCE[name].items():
        draws = idata["posterior"][parameter].to_numpy()
        assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(50 / 3)
        assert sd / 3 < draws.std() < 3 * sd
    if name == "salamander":
        # Reweighting the same draws shows the first order's bias with little Monte Carlo error.
        draws = PosteriorDraws(idata, model)
        (second,), points = draws.graph.marginals, [draws.graph.parameters(z)[0] for z in draws.z]
        first = second.with_method(Laplace())
        weights = softmax([first.evaluate(p).value - second.evaluate(p).value for p in points])
        for parameter in REFERENCE[name]:
            values = draws.values(parameter, {})
            assert -0.7 < (weights @ values - values.mean()) / values.std() < -0.15
