"""What a printed fit says about its model, where a reader could take it for another."""

from pymc_laplace.estimating.solution import Solution
from pymc_laplace.formulas.model import coding_of


def notes(solution: Solution) -> list[str]:
    coding = coding_of(solution.graph.model)
    return coding.notes if coding else []
