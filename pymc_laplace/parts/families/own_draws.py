"""A variable of PyMC for counts that only our own code can draw."""

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.declaring.family import FamilyForm
from pymc_laplace.declaring.record import Record, RecordedPredictor
from pymc_laplace.declaring.variable import glmm_variable


def own_draws(form: FamilyForm, f: TensorVariable) -> TensorVariable:
    """A GLMM without effects. The form holds tensors as its inputs."""
    inputs = dict(zip(form.input_names, form.inputs, strict=True))
    bare, one = form.given([None] * len(inputs)), pt.ones((), "float64")
    return glmm_variable(
        Record(bare, inputs, one, {"eta": RecordedPredictor(f)}, {}, Laplace()), "int64"
    )
