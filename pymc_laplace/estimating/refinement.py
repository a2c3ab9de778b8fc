"""The way from an approximate field to closer ones, until the estimates stop moving."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from pymc_laplace.core import approximations
from pymc_laplace.core.approximations import QUICK
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.limits import limits
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.types import Array, Arrays
from pymc_laplace.estimating.ladder import ACCURATE, BIASED, SEVERE, T, Trial, Verdict, climb

CLOSE = BIASED - ACCURATE  # in standard errors: what the method's error leaves to the fields
# Half the edge, or twice the neighbours, leaves a quarter of the error in theory, and about a
# third in practice. So the whole error is this many times the move.
EXTRAPOLATION = 1.5
LONG_STEP = 3.0  # standard errors, beyond which a Newton step is often several times too long
# A field is in doubt too if a closer one moves the log-likelihood by more than both
LOGLIK_ERROR, LOGLIK_ERROR_PER_CELL = 2.0, 0.005


@dataclass(frozen=True)
class ApproximateField:
    """One effect of a trial, with its parameters at the estimate."""

    submodel: int
    effect: int
    name: str
    prior: Prior
    params: Arrays
    vanished: bool  # whether its standard deviation is zero, which leaves its range open

    @property
    def approximation(self) -> Approximation:
        assert self.prior.approximation is not None
        return self.prior.approximation

    @property
    def automatic(self) -> bool:
        return self.prior.base.automatic

    @property
    def flaws(self) -> list[Finding]:
        """Those of a mesh's geometry."""
        flaws = [] if self.vanished else self.prior.accuracy_warnings(self.params)
        return [replace(flaw, cause=f"Effect {self.name!r}: {flaw.cause}") for flaw in flaws]

    @property
    def unresolved(self) -> bool:
        return not (self.vanished or self.prior.resolves(self.params))

    @property
    def may_hide_a_peak(self) -> bool:
        """A mesh cannot show a range that is shorter than its edges."""
        vanished = self.vanished and self.approximation.kind == "mesh"
        return bool(self.flaws) or vanished or self.prior.base.blurs_clusters


Changes = Sequence[tuple[ApproximateField, Approximation]]


@dataclass(frozen=True)
class FieldError:
    """How far exact fields would move the estimates, in standard errors, or why that is unknown."""

    shifts: Array
    loglik: float  # and the log-likelihood
    failure: str | None = None
    refitted: bool = False  # or else it comes from one Newton step

    @property
    def error(self) -> float:
        return np.nan if self.failure else float(np.abs(self.shifts).max(initial=0))

    @property
    def caveat(self) -> str:
        """To follow the figure."""
        too_long = self.error > LONG_STEP and not self.refitted
        return ", by one step that may overshoot" if too_long else ""


def approximate_fields(trial: Trial) -> list[ApproximateField]:
    return [
        ApproximateField(t, e, marginal.spec.names[e], prior, params, trial.vanished(t, e))
        for t, marginal in enumerate(trial.marginals)
        for e, (prior, params) in enumerate(marginal.priors_at(trial.params[t]))
        if prior.approximate
    ]


def changed(marginals: Sequence[Marginal], changes: Changes) -> list[Marginal]:
    wanted = {(field.submodel, field.effect): approximation for field, approximation in changes}
    return [
        marginal.approximated([wanted.get((t, e)) for e in range(len(marginal.spec.effects))])
        for t, marginal in enumerate(marginals)
    ]


def _extrapolation(changes: Changes) -> float:
    """From the move under these approximations to that under the exact fields."""
    alike = any(field.approximation.kind == other.kind for field, other in changes)
    return EXTRAPOLATION if alike else 1.0


def _step(trial: Trial, marginals: Sequence[Marginal], factor: float) -> FieldError:
    try:
        shifts, loglik = trial.field_shifts(marginals)
    except NumericalError as error:
        return FieldError(np.zeros(0), np.nan, str(error))
    return FieldError(factor * shifts, factor * loglik)


def _within(error: FieldError, trial: Trial, tolerance: float) -> bool:
    cells = sum(marginal.layout.cells for marginal in trial.marginals)
    most = max(LOGLIK_ERROR, LOGLIK_ERROR_PER_CELL * cells)
    return error.error <= tolerance and abs(error.loglik) <= most


def _closer(fields: Sequence[ApproximateField], most: float) -> Changes:
    changes = []
    for _, of_term in groupby(fields, lambda field: field.submodel):
        together = list(of_term)
        steps = approximations.closer([(field.prior, field.params) for field in together], most)
        changes += [(field, step) for field, step in zip(together, steps, strict=True) if step]
    return changes


def measure(trial: Trial) -> FieldError | None:
    """Of all its approximate fields, if it has any."""
    if not (fields := approximate_fields(trial)):
        return None
    changes = _closer(fields, max(QUICK, limits.refined_size))
    if len(changes) < len(fields):
        changes = [(field, approximations.coarser(field.prior)) for field in fields]
        return _step(trial, changed(trial.marginals, changes), 1 - EXTRAPOLATION)
    marginals, factor = changed(trial.marginals, changes), _extrapolation(changes)
    error = _step(trial, marginals, factor)
    if error.failure or (error.error <= SEVERE and not any(f.may_hide_a_peak for f in fields)):
        return error
    # One step says little so far from the peak, and nothing where the likelihood is flat.
    affordable = QUICK if trial.degenerate else QUICK / 2
    costly = sum(approximations.work(field.prior, other) for field, other in changes) > affordable
    if costly and not any(field.prior.base.blurs_clusters for field in fields):
        return error
    try:
        shifts = factor * trial.distance(trial.on(marginals, afresh=True))
    except NumericalError:
        return error
    return replace(error, shifts=shifts, refitted=True)


def _adapted(trial: T) -> T:
    """Vecchia's neighbours are chosen again for each estimate, until they suit the last one."""
    earlier = []
    while True:
        suited = tuple(map(Marginal.adapted, trial.marginals, trial.params))
        earlier.append([marginal.approximations for marginal in trial.marginals])
        # If they were tried before, the estimate lies between two, and either serves.
        if [marginal.approximations for marginal in suited] in earlier:
            return trial
        trial = trial.on(suited, afresh=False)


def refine(trial: T) -> tuple[T, FieldError | None]:
    """The first trial whose default fields are close enough, or the last within the limit.

    With it comes the error of all its fields, if that was measured on the way.
    """
    while True:
        trial = _adapted(trial)
        fields = approximate_fields(trial)
        changes = _closer([field for field in fields if field.automatic], limits.refined_size)
        if not changes:
            return trial, None
        marginals = changed(trial.marginals, changes)
        if any(field.may_hide_a_peak for field, _ in changes):
            finer = trial.on(marginals, afresh=True)
            unresolved = any(f.automatic and f.unresolved for f in approximate_fields(finer))
            same_kind = _extrapolation(changes) > 1
            if same_kind and not unresolved and np.abs(trial.distance(finer)).max() < CLOSE:
                return _adapted(finer), None
            trial = finer
            continue
        error = _step(trial, marginals, _extrapolation(changes))
        if error.failure or _within(error, trial, CLOSE):
            return trial, error if len(changes) == len(fields) else None
        trial = trial.on(marginals, afresh=False)


def accurate(trial: T, automatic: Sequence[bool]) -> tuple[T, Verdict | None, FieldError | None]:
    """With the fields refined, and the methods of the marked GLMMs chosen, each given the other."""
    (trial, error), verdict = refine(trial), None
    while any(automatic):
        chosen, verdict = climb(trial, automatic, ACCURATE)
        if chosen is trial:
            break
        trial, error = refine(chosen)
        if trial is chosen:
            break
    return trial, verdict, error or measure(trial)


def field_findings(
    trial: Trial, error: FieldError | None, labels: Sequence[str]
) -> Iterator[Finding]:
    """What is wrong with its approximate fields, whose error this is."""
    if error is None:
        return
    fields = approximate_fields(trial)
    flaws = [flaw for field in fields for flaw in field.flaws]
    if error.failure:
        cause = "The error of the approximate field is unknown, because "
        remedy = "Compare with the exact field on a subset."
        yield Finding("approximation", f"{cause}{error.failure}.", remedy)
    elif flaws or not _within(error, trial, BIASED):
        moves = f"The exact field would move the log-likelihood here by about {error.loglik:+.3g}"
        if error.error > 0:
            worst = labels[int(np.abs(error.shifts).argmax())]
            moves += f", and {worst} by about {error.error:.2g} standard errors{error.caveat}"
        cause = flaws.pop(0).cause if flaws else " ".join(map(_crudeness, fields))
        remedy = " ".join(dict.fromkeys(map(_remedy, fields)))
        yield Finding("approximation", f"{cause} {moves}.", remedy)
    yield from flaws


def _crudeness(field: ApproximateField) -> str:
    if field.approximation.kind == "mesh":
        return f"Effect {field.name!r}: The mesh is too coarse for these data."
    return f"Effect {field.name!r}: The field has too few neighbours."


def _remedy(field: ApproximateField) -> str:
    if field.automatic and _closer([field], limits.refined_size):
        return (
            "It is not refined here. Choose a small `cutoff`, many `neighbors` or the exact field."
        )
    if field.automatic:
        return f"Raise pml.limits.refined_size (now {limits.refined_size:,}), to refine it further."
    if field.approximation.kind == "mesh":
        return "Use pml.SPDE(), which refines itself, or a finer mesh with a wide margin."
    more = 2 * field.approximation.neighbors
    return f"Use pml.Vecchia(), which refines itself, or pml.Vecchia(neighbors={more})."
