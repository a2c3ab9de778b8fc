"""A clear refusal for the JAX samplers."""

from typing import Any, NoReturn

from pytensor.link.jax.dispatch import jax_funcify

from pymc_laplace.declaring.op import MarginalLikelihood
from pymc_laplace.declaring.variable import GLMMRV


@jax_funcify.register(MarginalLikelihood)
@jax_funcify.register(GLMMRV)
def _refuse(op: Any, **kwargs: Any) -> NoReturn:
    raise NotImplementedError(
        "pml.GLMM does not run under JAX, which NumPyro and BlackJAX need. "
        "Use nuts_sampler='pymc', or nuts_sampler='nutpie' with its Numba back end."
    )
