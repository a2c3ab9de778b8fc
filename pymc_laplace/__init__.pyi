from . import datasets, plots
from .bayes.comparison import compare_with_nuts
from .bayes.latent import latent_model
from .bayes.loo import compute_log_likelihood
from .bayes.predictive import sample_conditional_predictive
from .bayes.recovery import recover_effects
from .binding.distribution import GLMM
from .binding.effects import BYM2, CAR, ICAR, Correlated, Field, Grouped, Vecchia
from .binding.families import Bernoulli, Beta, Binomial, Gamma, NegativeBinomial, Normal, Poisson
from .binding.kernels import Matern, Spherical
from .core.errors import LaplaceWarning
from .core.limits import limits
from .core.methods.ela import ELA
from .core.methods.laplace2 import Laplace2
from .core.methods.quadrature import Quadrature
from .core.methods.separable import Separable
from .fitting.api import fit, loglik
from .fitting.result import Fit
from .geography import lonlat_to_km
from .inference.comparison import compare_fits, lrt
from .inference.resampling import bootstrap
from .inference.validation import cross_validate
from .prediction.posterior import predict, predict_draws

__version__: str
__all__ = [
    "BYM2",
    "CAR",
    "ELA",
    "GLMM",
    "ICAR",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Correlated",
    "Field",
    "Fit",
    "Gamma",
    "Grouped",
    "Laplace2",
    "LaplaceWarning",
    "Matern",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Quadrature",
    "Separable",
    "Spherical",
    "Vecchia",
    "bootstrap",
    "compare_fits",
    "compare_with_nuts",
    "compute_log_likelihood",
    "cross_validate",
    "datasets",
    "fit",
    "latent_model",
    "limits",
    "loglik",
    "lonlat_to_km",
    "lrt",
    "plots",
    "predict",
    "predict_draws",
    "recover_effects",
    "sample_conditional_predictive",
]
