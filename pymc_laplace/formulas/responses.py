"""The left side of a formula, and the family that reads it."""

import ast
from typing import Any

import pandas as pd

from pymc_laplace.declaring.family import (
    FORMULA_FAMILIES,
    DeclaredFamily,
    FamilyForm,
    FormulaFamily,
    check_family,
)
from pymc_laplace.formulas.columns import Numbers
from pymc_laplace.formulas.frames import is_factor
from pymc_laplace.formulas.functions import FACTORS
from pymc_laplace.formulas.matrices import unwrapped
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.parts.families.zeros import PREFIXES, Zeros


class LeftSide:
    """A response, or one with trials: `cbind(successes, failures)` or `prop(successes, n)`."""

    def __init__(self, code: Code, scope: Scope) -> None:
        self.trials: Numbers | None = None
        if code.function in ("cbind", "prop", "p"):
            if len(code.arguments) != 2 or code.options:
                raise ValueError(f"{code.label} must have two arguments.")
            successes, second = code.arguments
            trials = _sum(successes, second) if code.function == "cbind" else second
            code, self.trials = successes, Numbers(trials, scope)
        if _is_coded(code):
            raise ValueError(
                f"The response {code.label} takes no coding. To order its levels, make the column "
                "a pandas.Categorical."
            )
        self.code, self.values = code, Numbers(unwrapped(code), scope)
        self.columns = [*self.values.columns, *(self.trials.columns if self.trials else ())]

    def factor(self, frame: pd.DataFrame) -> pd.Series | None:
        column = frame.get(self.values.code.name)
        return column if column is not None and is_factor(column) else None


def _is_coded(code: Code) -> bool:
    if code.function not in FACTORS:
        return False
    return len(code.arguments) + len(code.options) > 1 or _is_coded(code.arguments[0])


def _sum(successes: Code, failures: Code) -> Code:
    """`n - successes` gives n, which a new frame can hold without any successes."""
    match failures.tree:
        case ast.BinOp(left, ast.Sub(), right) if failures.part(right).text == successes.text:
            return failures.part(left)
    return Code(f"({successes.text}) + ({failures.text})")


def find_family(
    given: str | DeclaredFamily, link: str | None, has_trials: bool
) -> tuple[type[FormulaFamily], Zeros]:
    """In a name, case and underscores do not count. An object goes by its innermost family."""
    if not isinstance(given, str):
        if link is not None or has_trials:
            raise ValueError("Give `family` by name to use `link`, or trials in the formula.")
        check_family(given)
        # The forms of ByRow and Custom depend on the rows.
        form: Any = type(given._form.innermost) if hasattr(given, "_form") else FamilyForm
        kinds = (kind for kind in FORMULA_FAMILIES.values() if issubclass(form, kind.form))
        return next(kinds, FormulaFamily), Zeros(None, form)
    key = _key(given)
    prefix = next((prefix for prefix in PREFIXES if key.startswith(_key(prefix))), None)
    known = {_key(name): kind for kind in FORMULA_FAMILIES.values() for name in kind.names}
    if (kind := known.get(key.removeprefix(_key(prefix or "")))) is None:
        raise ValueError(
            f"Unknown family {given!r}. Choose one of {sorted(FORMULA_FAMILIES)}, perhaps after "
            f"one of {[f'{p}_' for p in PREFIXES]}, or pass a family such as pml.Poisson()."
        )
    if link not in (None, "poisson"):
        kind.form.check_link(link)
    if has_trials and "trials" not in kind.options:
        raise ValueError(
            f"The families {_taking('trials')}, and no others, take successes with trials, as in "
            "'cbind(successes, failures) ~ x'."
        )
    return kind, Zeros(prefix, kind.form, "poisson" if link == "poisson" else "logit")


def check_option(kind: type[FormulaFamily], given: str | DeclaredFamily, option: str) -> None:
    """That `dispersion` or `se` applies to this family."""
    if not isinstance(given, str):
        raise ValueError(
            f"Give `family` by name to use `{option}`. In a family of your own, pass the parameter "
            "a pml.Predictor or a column."
        )
    if option not in kind.options:
        raise ValueError(f"`{option}` applies to {_taking(option)}, and not to {given!r}.")


def _key(name: str) -> str:
    return name.lower().replace("_", "")


def _taking(option: str) -> str:
    *names, last = sorted(repr(n) for n, kind in FORMULA_FAMILIES.items() if option in kind.options)
    return f"{', '.join(names)} and {last}" if names else last
