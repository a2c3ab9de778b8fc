from . import datasets, plots
from .api import fit, load_fit, loglik
from .bayes.latent import latent_model
from .bayes.loo import compute_log_likelihood
from .bayes.predictive import sample_conditional_predictive
from .bayes.recovery import recover_effects
from .bayes.sampling.sample import sample
from .bayes.versus_nuts import compare_with_nuts
from .core.errors import LaplaceWarning
from .core.limits import limits
from .core.methods.ela import ELA
from .core.methods.ep import EP
from .core.methods.laplace2 import Laplace2
from .core.methods.quadrature import Quadrature
from .core.methods.separable import Separable
from .declaring.distribution import GLMM
from .declaring.predictor import Predictor
from .formulas.building import from_formula
from .inference.comparison import compare_fits, lrt
from .inference.cross_validation import cross_validate
from .inference.resampling import bootstrap
from .marginalizing.building import marginalize
from .parts.effects.areal import BYM2, CAR, ICAR
from .parts.effects.correlated import Correlated
from .parts.effects.field import Field
from .parts.effects.grouped import Grouped
from .parts.effects.shared import Shared
from .parts.effects.smooth import Smooth, TensorSmooth
from .parts.effects.spde import SPDE
from .parts.effects.temporal import AR1, RandomWalk
from .parts.effects.vecchia import Vecchia
from .parts.effects.wrappers import Averaged, Replicated, SpaceTime, Varying
from .parts.families.beta import Beta
from .parts.families.beta_binomial import BetaBinomial
from .parts.families.binomial import Bernoulli, Binomial
from .parts.families.by_row import ByRow
from .parts.families.custom import Custom
from .parts.families.gamma import Gamma
from .parts.families.generalized_poisson import GeneralizedPoisson
from .parts.families.hurdle import Hurdle
from .parts.families.log_normal import LogNormal
from .parts.families.negative_binomial import NegativeBinomial
from .parts.families.negative_binomial1 import NegativeBinomial1
from .parts.families.normal import Normal
from .parts.families.ordered_beta import OrderedBeta
from .parts.families.ordered_logistic import OrderedLogistic
from .parts.families.point_process import PointProcess
from .parts.families.poisson import Poisson
from .parts.families.student_t import StudentT
from .parts.families.tweedie import Tweedie
from .parts.families.zero_inflated import ZeroInflated
from .parts.kernels.radial import Matern, Spherical
from .parts.pc_priors import PCRange, PCShare
from .results.fit import Fit
from .results.posterior import Posterior, predict, predict_draws
from .tables.geography import lonlat_to_km
from .tables.point_patterns import point_pattern

__version__: str
__all__ = [
    "AR1",
    "BYM2",
    "CAR",
    "ELA",
    "EP",
    "GLMM",
    "ICAR",
    "SPDE",
    "Averaged",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "ByRow",
    "Correlated",
    "Custom",
    "Field",
    "Fit",
    "Gamma",
    "GeneralizedPoisson",
    "Grouped",
    "Hurdle",
    "Laplace2",
    "LaplaceWarning",
    "LogNormal",
    "Matern",
    "NegativeBinomial",
    "NegativeBinomial1",
    "Normal",
    "OrderedBeta",
    "OrderedLogistic",
    "PCRange",
    "PCShare",
    "PointProcess",
    "Poisson",
    "Posterior",
    "Predictor",
    "Quadrature",
    "RandomWalk",
    "Replicated",
    "Separable",
    "Shared",
    "Smooth",
    "SpaceTime",
    "Spherical",
    "StudentT",
    "TensorSmooth",
    "Tweedie",
    "Varying",
    "Vecchia",
    "ZeroInflated",
    "bootstrap",
    "compare_fits",
    "compare_with_nuts",
    "compute_log_likelihood",
    "cross_validate",
    "datasets",
    "fit",
    "from_formula",
    "latent_model",
    "limits",
    "load_fit",
    "loglik",
    "lonlat_to_km",
    "lrt",
    "marginalize",
    "plots",
    "point_pattern",
    "predict",
    "predict_draws",
    "recover_effects",
    "sample",
    "sample_conditional_predictive",
]
