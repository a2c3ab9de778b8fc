"""The Op under PyTensor's JAX linker: a call back into Python, which gives its gradient too."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify


def _run(op: Any, **kwargs: Any) -> Callable[..., Any]:
    def callback(*inputs: Any) -> Any:
        shapes = [(), *(jnp.shape(value) for value in inputs[op.count :])]
        outputs = tuple(jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes)
        return jax.pure_callback(op.run, outputs, inputs, vmap_method="sequential")

    likelihood = jax.custom_jvp(callback)

    @likelihood.defjvp
    def _(inputs: Any, tangents: Any) -> Any:
        value, *gradients = outputs = callback(*inputs)
        # Only the value has a derivative: PyTensor refuses to differentiate the gradients.
        rise = sum(map(jnp.vdot, gradients, tangents[op.count :]), jnp.zeros_like(value))
        return outputs, (rise, *map(jnp.zeros_like, gradients))

    return likelihood


def _refuse(op: Any, **kwargs: Any) -> NoReturn:
    raise NotImplementedError(
        "A pml.GLMM cannot draw its responses under JAX. Leave out compile_kwargs={'mode': 'JAX'}."
    )


def register(ops: Iterable[type]) -> None:
    for op in ops:
        jax_funcify.register(op, _refuse if hasattr(op, "draw") else _run)
