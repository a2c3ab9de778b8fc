"""A model as the release that wrote format 1 would have declared it, to open what that stored.

The same call gives another model today wherever a default was mended, as for a formula's priors.
"""

import pymc as pm

from pymc_laplace.formulas.model import FormulaModel, coding_of
from pymc_laplace.model.copying import GraphCopy, copy_dims, inventory


def legacy_model(model: pm.Model) -> pm.Model:
    """The model itself, if nothing about it has changed since."""
    coding = coding_of(model)
    return (
        _redeclared(model) if isinstance(model, FormulaModel) and coding and coding.call else model
    )


def _redeclared(model: FormulaModel) -> pm.Model:
    """From its formula, with whatever the user has added to it since."""
    coding = coding_of(model)
    assert coding is not None
    earlier, copied = coding.call.declare(legacy=True), GraphCopy()
    shared = [name for name in model.named_vars if name in earlier.named_vars]
    copied.known.update({model[name]: earlier[name] for name in shared})
    added = [named for named in inventory(model) if named.name not in coding.names]
    if added:
        copy_dims(model, earlier, copied, without=coding.names)
    for named in added:
        named.copied(copied).register(earlier)
    return earlier
