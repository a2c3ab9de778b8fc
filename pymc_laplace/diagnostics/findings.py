"""What can be wrong with a fit, each with its cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.fading import DISCARDED
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array
from pymc_laplace.diagnostics.trends import missing_trends
from pymc_laplace.estimating.search.false_maxima import diffuse_sd
from pymc_laplace.estimating.search.latent_scale import is_binary, total_sd
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.confounding import confounded_variances, independent_units

WALL = 1e-5  # a search that is stopped by an edge ends closer to it than this


def findings(solution: Solution, thorough: bool) -> list[Finding]:
    """Unless `thorough`, the Hessian is computed only if it is cheap, or there is a suspicion."""
    if walls := list(_walls(solution)):  # they leave the search and the Hessian without meaning
        return walls
    troubles = [
        *_unbounded(solution),
        *_convergence(solution),
        *_coefficients(solution),
        *_variances(solution),
        *_hidden_signs(solution),
        *solution.problem.accuracy_warnings(solution.estimate.error_estimates),
        *_diffuse(solution),
        *filter(None, map(Marginal.rivals, solution.problem.marginals, solution.params)),
        *_families(solution),
        *missing_trends(solution),
    ]
    if thorough or _suspicious(solution):
        troubles += _curvature(solution)
    return list(dict.fromkeys(troubles))


def _listed(solution: Solution, which: Array) -> str:
    names = [label for label, chosen in zip(solution.graph.labels, which, strict=True) if chosen]
    if len(names) > 6:
        names[6:] = [f"{len(names) - 6} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _priors(solution: Solution) -> str:
    return "give it a proper prior" if solution.graph.priors else "use priors=True"


def _suspicious(solution: Solution) -> bool:
    problem, estimate = solution.problem, solution.estimate
    if estimate.boundary.any() or (problem.small and solution.estimator.is_first_order):
        return True
    if (
        solution.verdict
        or problem.locations.moved.any()
        or problem.scales.range_out_of_bounds(solution.z)
    ):
        return True
    nonlinear = problem.predictor.mean & ~problem.predictor.linear
    if nonlinear.any() or problem.glm.ridges.size:  # a coefficient may have run off
        return True
    # A kernel's amplitude beside its field's sigma, or more variables than scales
    kinds = [size.role.kind for size in problem.scales.sizes if size.role.kind != "chol"]
    entries = len(problem.scales.entries(solution.z)[0])
    return "variance" in kinds or int(problem.scales.moved.sum()) > entries


def _walls(solution: Solution) -> Iterator[Finding]:
    """Edges that the search knows nothing of, since they are no bounds of a variable."""
    graph, z = solution.graph, solution.z
    for name in graph.outside(z):
        cause = (
            f"The estimate of {name!r} lies outside the support of its prior, which has a gap or "
            "a shape that `fit` cannot follow."
        )
        yield Finding("support", cause, "Use a prior on one interval, as pm.Truncated gives.")
    if not graph.elsewhere.any():
        return
    steps = np.diag(WALL * (1 + np.abs(z)))[graph.elsewhere]
    met = [(step, name) for step in (*steps, *-steps) for name in graph.forbidding(z + step)]
    if met:
        names = _listed(solution, solution.uncertainty.along(np.transpose([s for s, _ in met])))
        cause = (
            f"The search stopped at a boundary for {names}, beyond which {met[0][1]!r} is minus "
            "infinity. It cannot move along such an edge, so the estimates may not be the "
            "maximum, and their standard errors do not hold."
        )
        yield Finding("support", cause, "Give the bound to the prior, as pm.Truncated does.")


def _convergence(solution: Solution) -> Iterator[Finding]:
    if not (failure := solution.estimate.failure):
        return
    remedy = f"Pass other values in `start`, simplify the model, or {_priors(solution)}."
    if solution.graph.priors and solution.estimate.boundary.any():
        remedy = (
            "A prior whose density is infinite on a boundary, as that of pm.LKJCholeskyCov can "
            "be, has no mode. Use one that vanishes there, such as a Gamma(2, b) for a scale."
        )
    yield Finding("convergence", f"The fit did not converge: {failure}.", remedy)


def _coefficients(solution: Solution) -> Iterator[Finding]:
    graph, predictor = solution.graph, solution.problem.predictor
    glm = solution.problem.glm
    if predictor.rescaled:
        # Unless the scale is confounded with the vector, it is a nonlinear regression.
        confounded = glm.directions(predictor.mean).collinear
        vectors = [u for u in graph.unknowns if u.name in predictor.rescaled]
        if names := [u.name for u in vectors if confounded[u.span].any()]:
            cause = (
                f"{names[0]!r} is a free vector that another variable scales, which looks like a "
                "random effect, and `fit` treats it as fixed."
            )
            remedy = "Declare it in `effects`, with pml.Grouped or pml.Field."
            yield Finding("random effect", cause, remedy)
            return
    directions = glm.unheld
    if (
        directions.collinear.size
        and (lost := solution.uncertainty.along(directions.collinear)).any()
    ):
        cause = f"The data say nothing about {_listed(solution, lost)}: its column is zero."
        if lost.sum() > 1:
            cause = (
                f"{_listed(solution, lost)} cannot be told apart: their columns are collinear, "
                "or zero."
            )
        yield Finding("identifiability", cause, f"Drop a column, or {_priors(solution)}.")
    if glm.intercepts.size:
        cause = (
            f"{_listed(solution, solution.uncertainty.along(glm.intercepts))} cannot be told "
            "apart: the cutpoints are intercepts, and `eta` has one too."
        )
        yield Finding("identifiability", cause, "Drop the intercept, or fix one cutpoint.")
    if directions.separated.size:
        listed = _listed(solution, solution.uncertainty.along(directions.separated))
        cause = (
            f"There is separation in {listed}: some rows, such as a level with only zeros or only "
            "ones, are fitted perfectly as the estimate goes to infinity."
        )
        yield Finding("separation", cause, "Use priors=True with a proper prior, or merge levels.")


def _families(solution: Solution) -> Iterator[Finding]:
    """`doubt` is about a family's last parameter, such as `p`, and counts if that was estimated."""
    for part in solution.problem.glm.families.parts:
        params = solution.params[part.submodel].family[part.slots.start : part.slots.stop]
        family = part.family.at(v[part.rows] if v.size > 1 else v for v in params)
        if part.free[-1:] == [True]:
            yield from filter(None, [family.doubt()])
        if not family.innermost.is_normalised:
            fitted = solution.gaussian(part.submodel)
            f = fitted.likelihood.predictor(fitted.g)[part.rows]
            yield from filter(None, [family.innermost.doubt_at(f)])


def _variances(solution: Solution) -> Iterator[Finding]:
    problem = solution.problem
    for pair in confounded_variances(problem):
        cause = (
            f"{_listed(solution, solution.uncertainty.along(pair))} cannot be told apart: they are "
            "scales of the same independent units, so only their total variance is identified."
        )
        yield Finding("identifiability", cause, "Keep one of those terms.")
    for size in () if solution.graph.priors else problem.scales.sizes:
        marginal = problem.marginals[size.submodel]
        if not is_binary(marginal) or size.effect is None or size.role.nugget:
            continue
        units = independent_units(problem, size)
        if units is not None and units.max() + 1 == len(units):
            cause = (
                f"The effect {marginal.spec.names[size.effect]!r} has one binary response for each "
                "label, so its scale is not identified: a single 0 or 1 shows no overdispersion."
            )
            yield Finding("identifiability", cause, "Drop that effect, or use coarser labels.")


def _unbounded(solution: Solution) -> Iterator[Finding]:
    marginals = solution.problem.marginals
    if not any(is_binary(m) and not m.spec.method.has_false_maxima for m in marginals):
        return
    for scale in solution.identifiability.unbounded:
        cause = (
            "The data do not bound the scale of the effects. At a standard deviation of "
            f"{scale.sd:.3g} each response is just the sign of its predictor, so only the ratios "
            "of the coefficients to that scale are identified."
        )
        remedy = "Use priors=True with a prior that keeps the scales moderate."
        yield Finding("identifiability", cause, remedy)


def _hidden_signs(solution: Solution) -> Iterator[Finding]:
    if solution.problem.starts.links.rhos and (steps := solution.identifiability.hidden_signs).size:
        cause = (
            f"The sign of {_listed(solution, solution.uncertainty.along(steps))} is not "
            "identified: the likelihood is the same with either, as when all times are an even "
            "number of steps apart."
        )
        remedy = "Give it a prior between 0 and 1, or count the times in longer steps."
        yield Finding("identifiability", cause, remedy)


def _diffuse(solution: Solution) -> Iterator[Finding]:
    """The first order has false maxima where single rows are fitted by huge effects."""
    for t, marginal in enumerate(solution.problem.marginals):
        spec = marginal.spec
        if not spec.method.has_false_maxima or spec.family.gaussian:
            continue
        if solution.estimate.error_estimates[t]:  # the method has said so itself
            continue
        if spec.family.log_concave and total_sd(solution.problem, t, solution.z) ** 2 < DISCARDED:
            continue  # such data only lower a variance
        if sd := diffuse_sd(marginal, marginal.at_cells(solution.params[t])):
            cause = (
                "The Laplace approximation cannot be trusted here, and this maximum may be false: "
                f"the data leave effects with a standard deviation of up to {sd:.3g} on the link "
                "scale, and far from normal."
            )
            remedy = (
                "Use method='auto', or priors=True with a prior that keeps the scales moderate."
            )
            yield Finding("approximation", cause, remedy)


def _curvature(solution: Solution) -> Iterator[Finding]:
    uncertainty = solution.uncertainty
    if solution.estimate.boundary.any():
        names = _listed(solution, uncertainty.on_boundary) or "a variance"
        cause = (
            f"The estimate lies on the boundary for {names}, as with a variance of zero, a "
            "correlation or a spatial share of one, an infinite `alpha`, a tie in an ordered "
            "vector, or the end of a prior's support."
        )
        remedy = "Use confint('profile') for intervals, or simplify that term."
        if uncertainty.singular.any():
            cause += " A singular covariance has no standard errors or Wald intervals."
        yield Finding("boundary", cause, remedy)
    if not solution.information.is_maximum and not solution.identifiability.unbounded:
        cause = "The Hessian is not negative definite, so the estimate is not a maximum."
        yield Finding("hessian", cause, "Pass other values in `start`, or simplify the model.")
    elif (flat := uncertainty.flat & ~uncertainty.on_boundary & ~uncertainty.confounded).any():
        cause = f"{_listed(solution, flat)} is not identified: the likelihood is flat in it."
        if flat.sum() > 1:
            cause = (
                f"{_listed(solution, flat)} are not identified: the likelihood is flat in them, or "
                "along a combination of them, so that they cannot be told apart."
            )
        remedy = f"Drop or fix a term that the data do not show, or {_priors(solution)}."
        if solution.settings.reml and solution.problem.glm.ridges.size:
            remedy = "A restricted likelihood does not exist along a ridge. Use reml=False."
        yield Finding("identifiability", cause + _short_range(solution), remedy)


def _short_range(solution: Solution) -> str:
    """A prior's support in another unit than the coordinates leaves the range on a plateau."""
    if solution.estimate.boundary.any():
        return ""
    scales = solution.problem.scales
    sizes = np.exp(scales.log_sizes(solution.z))
    for i, (spacing, _) in scales.spans.items():
        mesh = scales.structure(scales.sizes[i]).prior.base.mesh
        if sizes[i] < spacing / 10 and mesh is None:  # a mesh has a finding of its own
            return (
                f" A range of {sizes[i]:.3g} beside sites {spacing:.3g} or more apart makes the "
                "field independent noise: check that its prior allows the coordinates' unit."
            )
    return ""
