"""A fit in a netCDF file, which holds numbers and text alone.

The file has the estimate and the record of its search, but not the model or its data. It knows
those by a few numbers that they must give again. docs/inference.md describes the format.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict
from io import BytesIO
from pathlib import Path
from typing import Any, Final
from uuid import uuid4

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.estimate import Estimate, Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.ladder import Verdict
from pymc_laplace.estimating.problem import Objective, Problem
from pymc_laplace.estimating.records import as_recorded, record_of
from pymc_laplace.estimating.refinement import FieldError
from pymc_laplace.estimating.search.bfgs import Ascent
from pymc_laplace.estimating.search.multistart import Attempt
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.solve import prepare
from pymc_laplace.legacy import legacy_model

FORMAT, VERSION = "pymc-laplace fit", 2
ENGINE: Final = "h5netcdf"
_METHODS = {type(m).__name__: type(m) for m in (*catalog.NAMED.values(), *catalog.OTHERS.values())}


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Into a new file, which then takes the place of any old one at once."""
    target, content = Path(path).expanduser().resolve(), BytesIO()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The fit cannot be saved, since {target.parent} is no folder.")
    # In memory first, since h5py may crash the process after a write of its own has failed.
    _dataset(solution).to_netcdf(content, engine=ENGINE)  # type: ignore[call-overload]
    partial = target.with_name(f".{uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.getvalue())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _described(method: Any) -> dict[str, Any] | None:
    return method and {"kind": type(method).__name__, **asdict(method)}


def _method(description: dict[str, Any] | None) -> Any:
    options = dict(description or {})
    return _METHODS[options.pop("kind")](**options) if options else None


def _outline(problem: Problem) -> dict[str, Any]:
    graph = problem.graph
    return {
        "parameters": graph.labels[: np.isin(graph.owners, [u.name for u in graph.unknowns]).sum()],
        "responses": [submodel.name for submodel in graph.submodels],
        "families": [m.spec.family.title for m in problem.marginals],
        "effects": [list(m.spec.names) for m in problem.marginals],
        "numbers of rows": [m.layout.rows for m in problem.marginals],
    }


def _sketch(values: Array) -> list[float]:
    """Sums that any change of a value or of the order alters, and rounding does not."""
    finite, weights = np.isfinite(values), np.cos(np.arange(len(values)) ** 1.5)
    kept = np.where(finite, values, 0.0)
    return [float(kept @ weights), float(np.abs(kept).sum()), float(finite @ weights)]


def _evidence(problem: Problem, points: Array) -> xr.Dataset:
    """At the estimate, and at a point where no effect vanishes."""
    graph, plain = problem.graph, problem.with_method(Laplace())
    predictors, logliks = [], []
    for z in points:
        pairs = zip(graph.parameters(z), problem.marginals, strict=True)
        predictors.append([_sketch(np.broadcast_to(p.eta, m.layout.rows)) for p, m in pairs])
        try:
            with blas_threads(large=True):
                logliks.append(Objective(plain).value(z) - graph.log_prior(z))
        except NumericalError:
            logliks.append(np.nan)
    evidence = {
        "response_sums": (("term", "sum"), [_sketch(m.data.y) for m in problem.marginals]),
        "predictor_sums": (("point", "term", "sum"), predictors),
        "first_order_loglik": ("point", logliks),
        "log_prior_change": graph.log_prior(points[1]) - graph.log_prior(points[0]),
    }
    return xr.Dataset(evidence)


def _dataset(solution: Solution) -> xr.Dataset:
    graph, estimate, log = solution.graph, solution.estimate, solution.estimator.log
    problem, verdict, size = solution.problem, solution.verdict, solution.graph.size
    points = np.array([solution.z, solution.estimator.reference])
    outline, of_fields = _outline(problem), solution.field_error
    count = len(outline["parameters"])
    record = {
        "model": outline,
        "methods": [_described(m.spec.method) for m in problem.marginals],
        "approximations": record_of(problem.marginals),
        "field_error": of_fields
        and [float(of_fields.loglik), of_fields.failure, of_fields.refitted],
        "priors": graph.priors,
        "algorithm": solution.settings.algorithm,
        "seed": solution.settings.seed,
        "small_sample": solution.settings.small_sample,
        "legacy": solution.legacy,
        "failure": estimate.failure,
        "runs": [[a.origin, a.top.value, a.top.evaluations, a.top.failure] for a in log],
        "verdict": verdict and [list(map(_described, verdict.methods)), verdict.failure],
    }
    arrays: dict[str, Any] = {
        "estimate": ("parameter", graph.natural_flat(solution.z)[:count]),
        "loglik": ((), solution.loglik),
        "points": (("point", "entry"), points),
        "initial": ("entry", graph.initial),
        "boundary": ("entry", estimate.boundary.astype("int8")),
        "restricted": ("entry", solution.settings.restricted.astype("int8")),
        "error_estimates": ("term", np.array(estimate.error_estimates, float)),
        "charted_at": (
            ("chart", "entry"),
            np.reshape(graph.charted_at, (len(graph.charted_at), size)),
        ),
        "starts": (
            ("run", "reported"),
            np.reshape([a.start for a in log], (len(log), len(graph.labels))),
        ),
    }
    if verdict:
        arrays["shifts"] = "shift", verdict.shifts
    if of_fields:
        arrays["field_shifts"] = "field_shift", of_fields.shifts
    for name in ("covariance", "rough_covariance"):
        if (matrix := getattr(estimate, name)) is not None:
            arrays[name] = ("entry", "other_entry"), matrix
    attrs = {
        "format": FORMAT,
        "format_version": VERSION,
        "record": json.dumps(record, default=lambda v: v.item()),
    }
    dataset = xr.Dataset(arrays, {"parameter": np.array(outline["parameters"], str)}, attrs)
    dataset.update(_evidence(problem, points))
    return dataset.assign_attrs(checksum=_checksum(dataset))


def _checksum(dataset: xr.Dataset) -> str:
    """Of the record and of every value, however netCDF lays them out."""
    values = {str(name): array.to_numpy().tolist() for name, array in dataset.variables.items()}
    text = json.dumps([dataset.attrs.get("record"), values], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()


def _read(path: str | os.PathLike[str]) -> xr.Dataset:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    try:
        stored = xr.load_dataset(file, engine=ENGINE)
    except PermissionError:
        raise
    except Exception as error:  # h5py and h5netcdf raise many kinds for damaged bytes
        raise ValueError(f"{file} is no netCDF file, or is damaged: {error}") from None
    if stored.attrs.get("format") != FORMAT:
        raise ValueError(f"{file} holds no fit from `Fit.save`. For draws, use az.from_netcdf.")
    if (version := stored.attrs.get("format_version", VERSION)) > VERSION:
        raise ValueError(
            f"{file} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade pymc-laplace."
        )
    if not _is_whole(stored):
        raise ValueError(f"{file} is damaged, or was changed after it was saved. Fit again.")
    return stored


def _is_whole(stored: xr.Dataset) -> bool:
    if stored.attrs.get("format_version") != 1 or "checksum" in stored.attrs:
        checksum = stored.attrs.get("checksum")
        return "format_version" in stored.attrs and checksum == _checksum(stored)
    # Format 1 has no checksum, but an ML fit by the first order holds its log-likelihood twice.
    try:
        record = json.loads(stored.attrs["record"])
        plain = record["algorithm"] == "quasi-newton" and not stored["restricted"].any()
        plain = plain and all(method["kind"] == "Laplace" for method in record["methods"])
        return not plain or np.allclose(
            stored["loglik"], stored["first_order_loglik"][0], 1e-6, 1e-3
        )
    except (KeyError, ValueError):
        return False


def _differs(what: str) -> ValueError:
    return ValueError(
        f"The saved fit belongs to another model or to other data: {what}. Declare the model as it "
        "was fitted, with the same rows in the same order, or fit this one."
    )


def _problem(stored: xr.Dataset, record: dict[str, Any], model: pm.Model) -> Problem:
    """As the search left it."""
    problem = prepare(model, None, record["priors"])
    for key, given in _outline(problem).items():
        saved = record["model"][key]
        for a, b in (*zip(saved, given, strict=False), (saved, given)):
            if a != b:
                raise _differs(f"among its {key} it has {a!r}, where the model has {b!r}")
    graph = problem.graph
    if graph.size != stored.sizes["entry"]:
        raise _differs("its variables have other constraints")
    for z in stored["charted_at"].to_numpy():
        graph = graph.around(z)
    estimate, count = stored["estimate"].to_numpy(), stored.sizes["parameter"]
    values = graph.natural_flat(stored["points"].to_numpy()[0])
    if not np.allclose(values[:count], estimate, 1e-7, 1e-12):
        raise _differs("its variables have other bounds or constraints")
    problem = Problem(graph.starting_at(stored["initial"].to_numpy()))
    problem = problem.with_fields(as_recorded(problem.marginals, record.get("approximations")))
    if "adapted_at" in stored:  # format 1 has each z for which the neighbours were chosen again
        for z in stored["adapted_at"].to_numpy():
            problem = problem.adapted(z)
    return problem


def _check(stored: xr.Dataset, problem: Problem) -> None:
    evidence = _evidence(problem, stored["points"].to_numpy())
    for name, what in (("response_sums", "responses"), ("predictor_sums", "covariates or offsets")):
        saved = stored[name].to_numpy()
        rounding = 1e-12 * saved[..., 1:2] + 1e-9 * (saved[..., 1:2] > 0)
        if (np.abs(evidence[name].to_numpy() - saved) > rounding).any():
            raise _differs(f"the {what} differ")
    for name, what in (
        ("first_order_loglik", "the effects, the family or the weights give another likelihood"),
        ("log_prior_change", "it was fitted with other priors"),
    ):
        if not np.allclose(evidence[name], stored[name], 1e-8, 1e-5, equal_nan=True):
            raise _differs(what)


def _matching(stored: xr.Dataset, record: dict[str, Any], model: pm.Model) -> Problem:
    """A legacy fit belongs to the model as it was declared then, unless the user has changed it."""
    if record["legacy"] and (earlier := legacy_model(model)) is not model:
        with suppress(ValueError):
            _check(stored, problem := _problem(stored, record, earlier))
            return problem
    _check(stored, problem := _problem(stored, record, model))
    return problem


def load(path: str | os.PathLike[str], model: pm.Model) -> Solution:
    stored = _read(path)
    record = {"legacy": True, "small_sample": False} | json.loads(stored.attrs["record"])
    problem, values = _matching(stored, record, model), {k: v.to_numpy() for k, v in stored.items()}
    pairs = zip(problem.marginals, record["methods"], strict=True)
    problem = problem.with_marginals([m.with_method(_method(saved)) for m, saved in pairs])
    graph, z, nothing = problem.graph, values["points"][0], np.zeros(0)
    starts, log = values["starts"], []
    if starts.shape[1] != len(graph.labels):  # the model has gained or lost Deterministics since
        starts = np.full((len(starts), len(graph.labels)), np.nan)
    for (origin, value, count, failure), start in zip(record["runs"], starts, strict=True):
        log.append(Attempt(origin, start, Ascent(nothing, value, nothing, nothing, failure, count)))
    settings = Settings(
        values["restricted"] > 0, record["algorithm"], record["seed"], record["small_sample"]
    )
    estimate = Estimate(
        z,
        float(values["loglik"]) + graph.log_prior(z),
        values["boundary"] > 0,
        record["failure"],
        tuple(values["error_estimates"].tolist()),
        values.get("covariance"),
        values.get("rough_covariance"),
    )
    with blas_threads(large=True):
        solution = Solution(Estimator(problem, settings, log), estimate)
    solution.legacy = record["legacy"]
    if record["verdict"]:
        methods, failure = record["verdict"]
        solution.verdict = Verdict(list(map(_method, methods)), values["shifts"], failure)
    if record.get("field_error"):
        solution.field_error = FieldError(values["field_shifts"], *record["field_error"])
    return solution
