"""Models whose fits and draws were stored before fields were refined, and what wrote them.

`write` was run once, with commit 8338acc installed.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_laplace as pml
from pymc_laplace.compat import get_group

FOLDER = Path(__file__).with_name("saved") / "fields"
rng = np.random.default_rng(0)
XY = rng.uniform(0, 10, (60, 2))
COUNTS = rng.poisson(np.exp(1 + np.sin(XY[:, 0]) * np.cos(XY[:, 1] / 8)))
AT = {"u": [[5.0, 5.0], [12.0, 4.0], [-4.0, 13.0]]}
APPROXIMATIONS = {"mesh": pml.SPDE(), "cutoff": pml.SPDE(1.5), "vecchia": pml.Vecchia()}


def declare(name):
    with pm.Model() as model:
        ls = pm.LogNormal("ls", 1, 0.7, shape=(2,) if name == "vecchia" else ())
        kernel, sd = pml.Matern(2, ls, nu=1), pm.HalfNormal("sd")
        field = pml.Field(XY, kernel, sd, approx=APPROXIMATIONS[name])
        pml.GLMM("y", pml.Poisson(), pm.Normal("mu", 1), {"u": field}, observed=COUNTS)
    return model


def predicted(prediction):
    return [prediction[name].to_numpy().tolist() for name in ("mean", "sd")]


def _stored(idata, model):
    groups = {name: get_group(idata, name) for name in ("posterior", "sample_stats")}
    if groups["sample_stats"] is not None:
        kept = {"lp", "energy", "first_order_loglik"} & set(groups["sample_stats"])
        groups["sample_stats"] = groups["sample_stats"][sorted(kept)]
    return {
        "groups": {name: group.to_dict() for name, group in groups.items() if group is not None},
        "predicted": predicted(pml.predict(idata, model, AT, progressbar=False)),
    }


def write():
    results = {}
    for name in APPROXIMATIONS:
        model = declare(name)
        fit = pml.fit(model)
        fit.save(FOLDER / f"format1_{name}.nc")
        options = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
        nuts = pm.sample(4, tune=15, model=model, nuts_sampler="pymc", **options)
        results[name] = {
            "loglik": fit.loglik,
            "predicted": predicted(fit.predict(AT)),
            "sample": _stored(pml.sample(model, 4, **options), model),
            "nuts": _stored(nuts, model),
            "to_arviz": _stored(fit.to_arviz(4, chains=1, random_seed=1), model),
        }
    (FOLDER / "results.json").write_text(json.dumps(results, default=str))
