"""Models whose fits and draws were stored by an earlier release, in the folder named after it.

To write a release's files, check it out, put it first on the path, and run this file with the
folder as its argument.
"""

import json
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import shapely

import pymc_laplace as pml

ROW = np.arange(72)
NOISE = np.cos(ROW**3.0)
FRAME = pd.DataFrame(
    {
        "g": ROW % 9,
        "sex": np.where(np.sin(ROW**2.0) > 0, "f", "m"),
        "year": 2000 + 2 * (ROW // 6),
        "x": np.sin(3.0 * ROW) + 2,
        "species": np.array(["T.alba", "T.major", "minor"])[ROW * 7 // 5 % 3],
    }
)
SIGNAL = np.cos(2.0 * FRAME["g"]) * (FRAME["x"] - 1) + np.sin(FRAME["year"] / 4)
FRAME["count"] = np.floor(np.exp(1.5 + 0.6 * SIGNAL + 0.3 * NOISE))
FRAME["size"] = SIGNAL + np.sin(5.0 * FRAME["g"]) + 0.4 * NOISE
FRAME["gappy"] = FRAME["size"].where(FRAME["x"] < 2.8)
FRAME["rating"] = 1 + np.digitize(SIGNAL + 2 * NOISE, [-1.5, 0, 1.5])
FRAME["twice"] = 2 * FRAME["x"]
FRAME["stamp"] = pd.to_datetime(FRAME["year"].astype(str)).astype("datetime64[s]")
FRAME["day"] = pd.to_datetime("2020-01-0" + (1 + ROW % 3).astype(str).astype(object)).date
# The fifth square touches none of the others, by a gap that rounding could have left.
SQUARES = gpd.GeoSeries(
    [shapely.box(i, j, i + 1, j + 1).buffer(-1e-9 * (i == j == 1)) for i, j in np.ndindex(3, 3)]
)
POINTS = gpd.GeoSeries(gpd.points_from_xy(10 + FRAME["g"] % 3, 60 + FRAME["g"] // 3), crs=4326)


@dataclass(frozen=True)
class Formula:
    text: str
    family: str = "normal"
    options: dict = field(default_factory=dict)

    def declare(self):
        return pml.from_formula(self.text, FRAME, self.family, context={"W": SQUARES})

    @property
    def at(self):
        return FRAME[:4]


class InDegrees:
    options, at = {}, {"field": POINTS[:4]}

    def declare(self):
        with pm.Model() as model:
            cov = pm.gp.cov.Matern32(2, ls=1.0)
            effects = {"field": pml.Field(POINTS, cov, pm.HalfNormal("sd"))}
            pml.GLMM("y", pml.Normal(0.8), pm.Normal("mu"), effects, observed=FRAME["size"])
        return model


CASES = {
    "priors": Formula("count ~ sex * x + (1 | g)", "poisson", {"priors": True}),
    "slopes": Formula("size ~ x + (1 + x | g)"),
    "ratings": Formula("rating ~ x + (1 | g)", "ordered_logistic"),
    "smooth_by": Formula("size ~ s(year, by=sex, k=5)", options={"reml": True}),
    "series": Formula("count ~ ar1(year) + (1 | g)", "poisson"),
    "walk": Formula("count ~ rw(year) + (1 | g)", "poisson"),
    "columns": Formula("gappy ~ 0 + species + scale(x) + (1 | g)"),
    "redundant": Formula("size ~ x + twice + (1 | g)"),
    "dates": Formula("size ~ day + I(as.numeric(stamp) / 1e8) + (1 | g)"),
    "spellings": Formula(
        "size ~ (C(rating, contr.treatment(4)) - 1) + offset(x) + offset(x) + "
        "bs(x, knots=c(2.5, 1.5)) + (1 | g)"
    ),
    "map": Formula("count ~ icar(g, W)", "poisson"),
    "degrees": InDegrees(),
}
SAMPLED = ("priors", "slopes", "ratings", "smooth_by", "series", "map")


def of_fit(fit, case):
    predicted = fit.predict(case.at, scale="observation")
    return {
        "loglik": fit.loglik,
        "estimates": fit.summary()["estimate"].to_dict(),
        "means": predicted["mean"].values.tolist(),
    }


def of_draws(idata, model, case):
    predicted = pml.predict(idata, model, case.at, scale="observation", cores=1, progressbar=False)
    return predicted["mean"].values.tolist()


def write(folder):
    numbers = {}
    for name, case in CASES.items():
        fit = pml.fit(model := case.declare(), **case.options)
        fit.save(folder / f"{name}.nc")
        numbers[name] = of_fit(fit, case)
        if name in SAMPLED:
            options = {"draws": 5, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
            if name == "priors":  # NUTS records the density of the priors too
                options |= {"tune": 20, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
            idata = (pm.sample if name == "priors" else pml.sample)(model=model, **options)
            idata.to_netcdf(folder / f"{name}_draws.nc", engine="h5netcdf")
            numbers[name]["draws"] = of_draws(idata, model, case)
    (folder / "numbers.json").write_text(json.dumps(numbers, indent=1) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
