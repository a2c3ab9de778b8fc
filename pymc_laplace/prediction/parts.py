"""What `part` may name: a part of the response, or a parameter that is a predictor."""

from pymc_laplace.core.families.base import Family, Part
from pymc_laplace.core.families.parameter import Parameter
from pymc_laplace.core.roles import DISPERSIONS
from pymc_laplace.declaring.record import Record
from pymc_laplace.declaring.submodels import Submodel


def parts(record: Record) -> dict[str | None, Part]:
    """With None for the whole response."""
    form = record.form
    known: dict[str | None, Part] = {None: Part("eta", form, True)}
    known.update(form.named_parts.items())
    taken = {part.predictor for part in known.values()}
    for name, predictor in record.predictors.items():
        if name not in taken:
            known[name] = Part(name, Parameter(predictor.link))
    if dispersion := next((name for name in DISPERSIONS if name in form.input_names), None):
        known |= {"dispersion": known[dispersion]} if dispersion in known else {}
    return known


def about(record: Record, response: str, predictor: str) -> tuple[Family, str]:
    """The link of one predictor, as a family, and in words what it is about."""
    if predictor == "eta":
        return record.form, record.form.subject(response, predictor)
    *_, part = (part for part in parts(record).values() if part.predictor == predictor)
    of_zeros = any(own.predictor == predictor for own in record.form.named_parts.values())
    words = record.form.subject(response, predictor) if of_zeros else f"{predictor} of {response}"
    return part.family, words


def about_effect(submodel: Submodel, name: str) -> tuple[Family, str]:
    """The same for the first predictor that an effect enters."""
    usage = submodel.usages[name][0]
    member = submodel.members[usage.member]
    return about(member.record, member.name, usage.predictor)
