"""A prior as text, with its numbers."""

import inspect
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from pymc_laplace.tensors.graphs import distribution_name, parameters, unspread, untruncated
from pymc_laplace.tensors.probe import free_inputs, probe

LISTED = 24  # entries of an array, beyond which the rest are given by their span


def as_numbers(value: Any, digits: int = 3) -> str:
    values = np.ravel(value.data if sparse.issparse(value) else value).astype(float)
    texts = [f"{entry:.{digits}g}" for entry in values[:LISTED]]
    if len(rest := values[LISTED:]):
        ends = dict.fromkeys(f"{end:.{digits}g}" for end in (rest.min(), rest.max()))
        if len({*texts, *ends}) > 1:
            texts.append(f"and {len(rest):,} more of {' to '.join(ends)}")
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


def described(rv: Any) -> str:
    """As the call that makes it, with the names that PyMC gives its arguments."""
    op = rv.owner.op
    if isinstance(op, pm.Truncated):
        lower, upper = map(_argument, rv.owner.inputs[-2:])
        return f"Truncated({described(untruncated(rv))}, lower={lower}, upper={upper})"
    kind, params = _distribution(type(op)), _parameters(rv)
    names = list(getattr(op, "stated", None) or _names(kind, len(params)))
    # PyTensor holds these three in another form than users write.
    if kind is pm.HalfNormal:
        names, params = names[1:], params[1:]
    elif kind in (pm.Exponential, pm.Gamma):
        names[-1], params[-1] = "beta" if kind is pm.Gamma else "lam", 1 / params[-1]
    named = zip(names, map(_argument, params), strict=False)
    arguments = ", ".join(f"{name}={value}" if name else value for name, value in named)
    return f"{kind.__name__ if kind else distribution_name(rv)}({arguments})"


def _parameters(rv: Any) -> list[Any]:
    """A distribution without a signature does not say which of its inputs they are."""
    if getattr(rv.owner.op, "signature", None):
        return parameters(rv)
    return [value for value in rv.owner.inputs if isinstance(value, TensorVariable)]


def _distribution(op: type) -> Any:
    kinds = (getattr(pm.distributions, name) for name in pm.distributions.__all__)
    return next((kind for kind in kinds if getattr(kind, "rv_type", None) is op), None)


def _names(kind: Any, count: int) -> list[str]:
    logp = getattr(kind, "logp", None)
    names = list(inspect.signature(logp).parameters)[1:] if logp else []
    return names if len(names) == count else [""] * count


def _argument(value: Any) -> str:
    if not (sources := free_inputs([value])):
        return as_numbers(probe(value), 6)
    if sources == [inner := unspread(value)] or sources == [inner := value]:
        return inner.name or described(inner)
    return f"a function of {' and '.join(dict.fromkeys(map(_argument, sources)))}"
