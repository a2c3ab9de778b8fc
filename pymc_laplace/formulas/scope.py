"""The names that a formula may use."""

import ast
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_laplace.formulas.frames import missing_column, plain
from pymc_laplace.formulas.functions import CONSTANTS, FUNCTIONS, LEGACY, OPERANDS, AsInR
from pymc_laplace.formulas.syntax import Code

_NAMESPACES = ("np", "contr", "Treatment", "Sum", "Helmert", "Poly")


class Scope:
    """The data's columns, and then functions and objects.

    A `legacy` scope reads a formula as the release that wrote format 1 did, for its files.
    """

    original: pd.DataFrame  # the columns as they were given, with any categories that no row has
    incomplete: pd.DataFrame | None = None  # all the rows of the data, if some were dropped

    def __init__(self, columns: Iterable[Any], context: Mapping[str, Any], legacy: bool) -> None:
        self.columns, self.values = list(columns), {*CONSTANTS, *_NAMESPACES, *context}
        self.legacy, self.given = legacy, set(context)
        self.context = {
            **FUNCTIONS,
            **CONSTANTS,
            **OPERANDS,
            **(LEGACY if legacy else {}),
            **context,
        }

    def needed(self, codes: Iterable[Code]) -> list[str]:
        """The columns behind these expressions."""
        columns = []
        for code in codes:
            functions = code.names(called=True)
            for name in code.names():
                if name in self.columns:
                    columns.append(name)
                    if name == "Intercept" or name in functions:
                        raise ValueError(f"The formula cannot use a column {name!r}. Rename it.")
                elif name in ("T", "F") and name not in self.values:
                    problem = missing_column(name, self.columns, "`data`")
                    raise ValueError(f"{problem} For R's constants, write TRUE and FALSE.")
                elif name not in self.values:
                    raise missing_column(name, self.columns, "`data`")
            if unknown := [n for n in functions if n not in self.context and n not in TRANSFORMS]:
                raise ValueError(
                    f"The formula calls {unknown[0]!r}, which is not known. Use NumPy's, as in "
                    "np.tanh(x), pass your own function in `context`, or compute it as a column."
                )
        return list(dict.fromkeys(columns))

    def value(self, code: Code) -> Any:
        """Of an option, which uses no column."""
        names = [*code.names(), *code.names(called=True)]
        if unknown := [name for name in names if name not in {*self.context, "np"}]:
            raise ValueError(f"The formula uses {unknown[0]!r}. Pass it in `context`.")
        tree = AsInR().visit(deepcopy(code.tree))
        return eval(ast.unparse(tree), {"np": np, **self.context})

    def rows_with(self, code: Code, complete: pd.DataFrame) -> pd.DataFrame:
        """The rows that have all the columns of an expression, whatever else they lack."""
        if self.incomplete is None or self.legacy:
            return complete
        return plain(self.incomplete[self.needed([code])].dropna())
