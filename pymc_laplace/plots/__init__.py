"""Plots in matplotlib, which the `plots` extra installs.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from pymc_laplace.plots.biplots import ordination
from pymc_laplace.plots.caterpillars import caterpillar
from pymc_laplace.plots.fitted_correlation import correlation
from pymc_laplace.plots.mean_comparisons import means
from pymc_laplace.plots.meshes import mesh
from pymc_laplace.plots.prediction_maps import maps
from pymc_laplace.plots.profile_curves import profile
from pymc_laplace.plots.residual_checks import residuals
from pymc_laplace.plots.response_curves import curve

__all__ = [
    "caterpillar",
    "correlation",
    "curve",
    "maps",
    "means",
    "mesh",
    "ordination",
    "profile",
    "residuals",
]
