"""Generalised linear mixed models in PyMC, with the random effects integrated out.

Only the names in `__all__` are supported. Each is imported when it is first used, so that
importing the package costs nothing beyond PyMC.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "binding.distribution": ["GLMM"],
    "binding.effects": ["BYM2", "CAR", "ICAR", "Correlated", "Field", "Grouped", "Vecchia"],
    "binding.families": [
        "Bernoulli",
        "Beta",
        "Binomial",
        "Gamma",
        "NegativeBinomial",
        "Normal",
        "Poisson",
    ],
    "binding.kernels": ["Matern", "Spherical"],
    "core.errors": ["LaplaceWarning"],
    "core.limits": ["limits"],
    "core.methods.ela": ["ELA"],
    "core.methods.laplace2": ["Laplace2"],
    "core.methods.quadrature": ["Quadrature"],
    "core.methods.separable": ["Separable"],
    "fitting.api": ["fit", "loglik"],
    "fitting.result": ["Fit"],
    "geography": ["lonlat_to_km"],
    "bayes.comparison": ["compare_with_nuts"],
    "bayes.latent": ["latent_model"],
    "bayes.loo": ["compute_log_likelihood"],
    "bayes.recovery": ["recover_effects"],
    "bayes.predictive": ["sample_conditional_predictive"],
    "prediction.posterior": ["predict", "predict_draws"],
    "inference.comparison": ["compare_fits", "lrt"],
    "inference.resampling": ["bootstrap"],
    "inference.validation": ["cross_validate"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
_SUBMODULES = ("datasets", "plots")

__all__ = sorted([*_HOME, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
