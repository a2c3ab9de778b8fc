"""The one form in which a variable is refused."""

from collections.abc import Iterable

from pytensor.tensor.variable import TensorVariable


def refusal(variables: Iterable[TensorVariable], reason: str) -> ValueError:
    names = [repr(rv.name) for rv in variables]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return ValueError(
        f"{listed} cannot be integrated out: {reason} To integrate other variables and sample the "
        "rest, name those in `variables`."
    )
