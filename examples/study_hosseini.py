"""The approximate EM gradient algorithm against the Monte Carlo one (Hosseini, Table 1).

Both are set beside the maximum of the second-order likelihood. The paper's text and table disagree
on the true coefficients; these are the table's.
"""

import numpy as np
from scipy.spatial import Delaunay
from scipy.special import expit

from paper_models import spatial_binomial
from replication import exponential, fit_each, options, replicate, report

TRUTH = {"sill": 1.0, "phi": 2.0, "beta[0]": -1.0, "beta[1]": 0.5}
TRIALS = 50
# The paper's 85 sites are somewhere in Iran. This is its rough outline, in degrees.
OUTLINE = np.array([[44.5, 39.5], [48.5, 30.0], [61.5, 25.0], [61.0, 36.5]])


def design():
    points = np.random.default_rng(2016).uniform(OUTLINE.min(0), OUTLINE.max(0), (1000, 2))
    sites = points[Delaunay(OUTLINE).find_simplex(points) >= 0][:85]
    covariate = np.log(sites[:, 1])
    covariate = (covariate - covariate.mean()) / covariate.std()
    return sites, np.column_stack([np.ones(len(sites)), covariate])


def simulate(rng):
    (sites, X), (sill, phi, *beta) = design(), TRUTH.values()
    x = rng.multivariate_normal(X @ beta, exponential(sites, sites, sill, phi), method="cholesky")
    model = spatial_binomial(sites, rng.binomial(TRIALS, expit(x)), TRIALS, nugget=False, X=X)
    methods = {
        "AEMG": {"algorithm": "aemg"},
        "MCEMG": {"algorithm": "mcemg", "random_seed": int(rng.integers(2**31))},
        "laplace2": {"method": "laplace2"},
    }
    return fit_each(model, methods, TRUTH)


def main(argv=None):
    results = replicate("hosseini", simulate, options(__doc__, argv, 100))
    return {"estimates": report("Table 1", results, TRUTH, "MCEMG")}


if __name__ == "__main__":
    main()
