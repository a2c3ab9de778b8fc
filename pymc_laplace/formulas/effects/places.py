"""Effects in space: `field`, and `bym2`, `icar` and `car` on a map of areas."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.formulas.columns import Groups, Numbers
from pymc_laplace.formulas.effects.base import CallTerm, Setting
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.parts.effects.approximations import by_size
from pymc_laplace.parts.effects.areal import BYM2, CAR, ICAR
from pymc_laplace.parts.effects.field import Field, Vecchia
from pymc_laplace.parts.effects.spde import SPDE
from pymc_laplace.parts.kernels.radial import Matern
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import column_names
from pymc_laplace.tables.places import PLANAR, coordinate_system

APPROXIMATIONS = {"auto": None, "exact": None, "vecchia": Vecchia(), "mesh": SPDE()}


class _Coordinates(Numbers):
    """One column of them, or a column of shapes."""

    def _shapes(self, frame: pd.DataFrame) -> pd.Series | None:
        column = frame.get(self.code.name)
        return column if column is not None and str(column.dtype) == "geometry" else None

    def fit(self, frame: pd.DataFrame) -> Any:
        return super().fit(frame) if (shapes := self._shapes(frame)) is None else shapes

    def __call__(self, frame: pd.DataFrame) -> Any:
        return super().__call__(frame) if (shapes := self._shapes(frame)) is None else shapes


class FieldTerm(CallTerm):
    usage = "field(x, y)"
    defaults = {"nu": 1, "approx": "auto", "nugget": False, "crs": None}  # noqa: RUF012

    def read(self, scope: Scope, first: Code, *others: Code) -> list[Any]:  # type: ignore[override]
        if others:
            return [Numbers(code, scope) for code in (first, *others)]
        return [_Coordinates(first, scope)]

    def joined(self, columns: list[Any], index: pd.Index) -> Any:
        """With the names that a figure's axes take."""
        if isinstance(columns[0], pd.Series):
            return columns[0]
        rows, names = np.column_stack(columns), [own.code.label for own in self.inputs]
        return pd.DataFrame(rows, index, names) if len(set(names)) == len(names) else rows

    def effect(self, setting: Setting) -> DeclaredEffect:
        crs, nu, coords = (
            self.options["crs"],
            self.options["nu"],
            inputs.matrix(setting.rows, "coords"),
        )
        if crs is None and not all(own.code.name for own in self.inputs):
            crs = PLANAR  # whatever the columns behind an expression were named
        system = coordinate_system(setting.rows, coords, column_names(setting.rows), crs)
        sites = coords
        if system and system.geographic:
            if coords.shape[1] > 2:
                raise ValueError("A field on the globe takes a longitude and a latitude alone.")
            sites = (system.flattened(coords) or system).positions(coords)
        width = float(np.linalg.norm(np.ptp(sites, axis=0))) or 1.0
        sigma = setting.sd()
        ls = setting.priors.declare(f"{setting.name}_ls", pm.LogNormal, np.log(width / 10), 1.2)
        nugget = setting.sd(what="nugget") if self.options["nugget"] else None
        approx = self._approximation(sites, setting)
        return Field(setting.rows, Matern(coords.shape[1], ls, nu), sigma, nugget, approx, crs=crs)

    def _approximation(self, sites: Array, setting: Setting) -> Any:
        if not isinstance(approx := self.options["approx"], str):
            return approx
        if approx not in APPROXIMATIONS:
            raise ValueError(f"`approx` must be one of {list(APPROXIMATIONS)}, not {approx!r}.")
        if approx != "auto" or self.legacy:
            return APPROXIMATIONS[approx]
        copies = [setting.layers[key] for key in ("time", "by") if key in setting.layers]
        count = len(pd.concat(copies, axis=1).drop_duplicates()) if copies else 1
        return by_size(sites, self.options["nu"], count)


class MapTerm(CallTerm):
    usage, defaults = "the areas and their map, as in bym2(county, W)", {"W": None}

    def read(self, scope: Scope, area: Code, W: Code | None = None) -> list[Any]:  # type: ignore[override]
        if (W is None) == (self.options["W"] is None):
            raise TypeError
        self.W = self.options["W"] if W is None else scope.value(W)
        return [Groups([area], scope)]

    def effect(self, setting: Setting) -> DeclaredEffect:
        if self.kind == "icar":
            return ICAR(setting.rows, self.W, setting.sd())
        kind, share = (BYM2, "share") if self.kind == "bym2" else (CAR, "alpha")
        sigma = setting.sd()
        fraction = setting.priors.declare(f"{setting.name}_{share}", pm.Uniform, 0, 1)
        return kind(setting.rows, self.W, sigma, fraction)
