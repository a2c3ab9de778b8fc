"""Classic data sets for spatial and mixed models.

"sids" and "homicides" are installed with libpysal. The others belong to R packages, whose licences
keep them out of this one: each is downloaded once, from a fixed commit, and checked against a
SHA-256. To work offline, put the `.rda` files in a folder and name it in the environment variable
`PYMC_LAPLACE_DATA`; that folder is only read. For "gambia" and "owls", R's own export will do
too, as in `csv/owls.csv`.
"""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_laplace.extras import require
from pymc_laplace.tables.adjacency import contiguity

__all__ = ["adjacency", "load"]

_HOST = "https://raw.githubusercontent.com"
_FOLDER = "PYMC_LAPLACE_DATA"
_Columns = dict[str, ArrayLike]


def load(name: str) -> pd.DataFrame:
    """Load a data set. Needs the `examples` extra.

    Parameters
    ----------
    name
        One of the names below.

    Returns
    -------
    pandas.DataFrame
        For "sids", its subclass `geopandas.GeoDataFrame`.

    Notes
    -----
    **"sids"**: sudden infant deaths in the 100 counties of North Carolina (Cressie 1993, as
    shipped by libpysal). It needs no network. See also `adjacency`.

    | column | |
    | --- | --- |
    | `NAME`, `FIPS` | the county and its code |
    | `SID74`, `BIR74`, `NWBIR74` | deaths, births and non-white births, 1974 to 1978 |
    | `SID79`, `BIR79`, `NWBIR79` | the same, 1979 to 1984 |
    | `x`, `y` | the centroid in kilometres, on the state plane (EPSG:32119) |
    | `lon`, `lat` | the centroid in degrees |
    | `geometry` | the polygons, on the same plane and in kilometres too |

    **"homicides"**: homicides in 78 counties around St Louis, in three periods (Messner and others
    2000, as shipped by libpysal). It needs no network.

    | column | |
    | --- | --- |
    | `county` | its name and its state |
    | `period`, `year` | "1979-84", "1984-88" or "1988-93", and the middle of that |
    | `homicides`, `person_years` | in that period |
    | `deprivation` | an index of the county's lack of resources, in 1980, 1985 and 1990 |

    **"gambia"**: malaria in 2,035 children of 65 villages in The Gambia (Thomson and others 1999; R
    package geoR).

    | column | |
    | --- | --- |
    | `x`, `y` | the village, in kilometres |
    | `malaria` | 1 if the child's blood had the parasite |
    | `age` | in years |
    | `net` | the child's bed net: "none", "untreated", or "treated" with insecticide |
    | `green` | the greenness of the land around the village, from a satellite |
    | `health_centre` | 1 if the village has one |

    **"owls"**: calls of barn owl chicks before 599 visits of a parent to 27 nests (Roulin and
    Bersier 2007, by way of Zuur and others 2009; R package glmmTMB).

    | column | |
    | --- | --- |
    | `nest`, `chicks` | the nest, and the size of its brood |
    | `food` | "deprived" or "satiated", by the experiment |
    | `parent`, `arrival` | "female" or "male", and the hour at which it came; 25 is 1 a.m. |
    | `calls` | by all the chicks |

    **"rongelap"**: radiation at 157 sites of Rongelap Island (Diggle, Tawn and Moyeed 1998; R
    package geoRglm).

    | column | |
    | --- | --- |
    | `x`, `y` | the site, in metres |
    | `count`, `time` | photon emissions, and the seconds for which they were counted |

    **"rhizoctonia"**: root rot of barley at 100 sites of one farm (Zhang 2002; R package geoBayes).

    | column | |
    | --- | --- |
    | `x`, `y` | the site |
    | `infected`, `total` | infected crown roots, and all that were examined |
    | `barley_yield` | the yield at the site; one is missing |

    **"salamander"**: 360 pairings of salamanders from the Rough Butt (R) and Whiteside (W)
    populations (McCullagh and Nelder 1989; R package hglm.data).

    | column | |
    | --- | --- |
    | `mate` | 1 if the pair mated |
    | `experiment`, `season` | 1 ("summer"), 2 or 3 ("fall") |
    | `female_type`, `male_type` | "R" or "W" |
    | `female`, `male` | 1 to 60: twenty numbers for each experiment |
    | `female_animal`, `male_animal` | the same, but experiment 2 has the numbers of the animals that it reused from experiment 1 |

    **"pump"**: failures of ten pumps at a power plant (Gaver and O'Muircheartaigh 1987; R package
    hglm.data).

    | column | |
    | --- | --- |
    | `pump` | 1 to 10 |
    | `failures`, `time` | failures, and thousands of hours of operation |
    | `intermittent` | 0 if the pump ran continuously, otherwise 1 |

    **"pcod"**: Pacific cod in 2,143 trawls of Queen Charlotte Sound, in nine years from 2003 to 2017
    (the synoptic survey of Fisheries and Oceans Canada; R package sdmTMB).

    | column | |
    | --- | --- |
    | `year` | of the survey |
    | `X`, `Y` | the site, in kilometres (UTM zone 9) |
    | `lon`, `lat` | the same in degrees |
    | `density`, `present` | the catch in kg per km², and 1 if it is positive |
    | `depth` | in metres |
    | `depth_mean`, `depth_sd` | of its logarithm |
    | `depth_scaled`, `depth_scaled2` | that logarithm standardised, and its square |

    **"qcs_grid"**: that survey's area, as 7,314 cells of 2 by 2 km, with the columns `X`, `Y`,
    `depth`, `depth_scaled` and `depth_scaled2`.

    Examples
    --------
    >>> import pymc_laplace as pml
    >>> int(pml.datasets.load("sids")["SID74"].sum())
    667
    """  # noqa: E501
    if name in _INSTALLED:
        return _INSTALLED[name]()
    if name not in _SOURCES:
        raise ValueError(f"There is no data set {name!r}. Choose from {[*_INSTALLED, *_SOURCES]}.")
    require("rdata", "examples")  # before a download that could not be read
    source, path = _SOURCES[name], _locate(name)
    stored = pd.read_csv(path) if path.suffix == ".csv" else _read_rda(path)
    table = pd.DataFrame(source.tidy(stored))
    if source.of_table and _checksum(table) != source.sha256:
        raise ValueError(f"{path} does not have the expected checksum. Delete or replace it.")
    return table


def adjacency(name: str) -> sparse.csr_array:
    """Which areas of a data set are neighbours: the `W` of `CAR`, `ICAR` and `BYM2`.

    Parameters
    ----------
    name
        "sids", the one data set of areas.

    Returns
    -------
    scipy.sparse.csr_array
        One where two polygons share a border or a corner, in the order of the rows of `load`.

    Examples
    --------
    >>> W = pml.datasets.adjacency("sids")
    >>> W.shape, int(W.sum()) // 2  # the counties, and the pairs of neighbours
    ((100, 100), 245)
    """
    if name != "sids":
        raise ValueError(f"{name!r} is not a data set of areas. Only 'sids' has an adjacency.")
    return contiguity(_sids().geometry.to_numpy())


def _sids() -> pd.DataFrame:
    geopandas = require("geopandas", "examples")
    stored = geopandas.read_file(require("libpysal.examples", "examples").get_path("sids2.shp"))
    # The file names no datum. Taking the plane's own (NAD83) needs no grid of datum shifts.
    degrees = "EPSG:4269"
    kilometres = (  # EPSG:32119, but for its unit
        "+proj=lcc +lat_0=33.75 +lon_0=-79 +lat_1=36.1666666666667 +lat_2=34.3333333333333 "
        "+x_0=609601.22 +y_0=0 +datum=NAD83 +units=km"
    )
    counts = ["SID74", "BIR74", "NWBIR74", "SID79", "BIR79", "NWBIR79"]
    counties = stored.set_crs(degrees).to_crs(kilometres).astype(dict.fromkeys(counts, "int64"))
    centre = counties.centroid
    on_globe = centre.to_crs(degrees)
    counties = counties.assign(x=centre.x, y=centre.y, lon=on_globe.x, lat=on_globe.y)
    return counties[["NAME", "FIPS", *counts, "x", "y", "lon", "lat", "geometry"]]


def _homicides() -> pd.DataFrame:
    stored = pd.read_csv(require("libpysal.examples", "examples").get_path("stl_hom.csv"))
    periods = {"1979-84": (1981.5, 80), "1984-88": (1986.0, 85), "1988-93": (1990.5, 90)}
    tables = (
        {
            "county": stored["NAME"] + ", " + stored["STATE_NAME"],
            "period": period,
            "year": year,
            "homicides": _whole(stored[f"HC{period[2:4]}{period[5:]}"]),
            "person_years": _whole(stored[f"PO{period[2:4]}{period[5:]}"]),
            "deprivation": stored[f"RDAC{census}"],
        }
        for period, (year, census) in periods.items()
    )
    return pd.concat(map(pd.DataFrame, tables), ignore_index=True)


def _read_rda(path: Path) -> Any:
    rdata = require("rdata", "examples")
    # Rongelap has the R class "geodata", which is a plain list underneath.
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "geodata": lambda fields, _: fields}
    classes["tbl_df"] = classes["data.frame"]
    parsed = rdata.parser.parse_file(path)
    # The file is a chain of named objects, and one such as a function cannot be converted.
    link = parsed.object
    while link.tag is not None and rdata.conversion.convert(link.tag) != path.stem:
        link = link.value[1]
    if link.tag is None:
        raise ValueError(f"{path} holds no R object named {path.stem!r}. Delete or replace it.")
    return rdata.conversion.convert(replace(parsed, object=link.value[0]), classes)


def _checksum(table: pd.DataFrame) -> str:
    text = table.to_csv(index=False, float_format="%.8g", lineterminator="\n")
    return hashlib.sha256(text.encode()).hexdigest()


def _locate(name: str) -> Path:
    """The checked file: in the user's folder if one is named, otherwise in the download cache."""
    pooch, source = require("pooch", "examples"), _SOURCES[name]
    url = f"{_HOST}/{source.repository}/{source.commit}/{source.path or f'data/{name}.rda'}"
    file, checksum = url.rpartition("/")[2], None if source.of_table else source.sha256
    if folder := os.environ.get(_FOLDER):
        path = Path(folder).expanduser() / file
        export = path.parent / "csv" / f"{name}.csv"
        if source.of_table and export.is_file() and not path.is_file():
            return export
        if not path.is_file():
            raise FileNotFoundError(
                f"{_FOLDER} names {folder}, which has no {file}. "
                f"Put {url} there, or unset the variable to download it."
            )
        if checksum and pooch.file_hash(str(path)) != checksum:
            raise ValueError(f"{path} does not have the expected checksum. Replace it with {url}.")
        return path
    try:
        cache = pooch.os_cache("pymc-laplace")
        return Path(pooch.retrieve(url, checksum, fname=file, path=cache))
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). To work offline, put that file in a folder and "
            f"set {_FOLDER} to it."
        ) from error


def _whole(values: Any) -> np.ndarray:
    return np.asarray(values, dtype="int64")


def _rongelap(stored: Any) -> _Columns:
    x, y = np.asarray(stored["coords"], dtype=float).T
    time = np.asarray(stored["units.m"], dtype=float)
    return {"x": x, "y": y, "count": _whole(stored["data"]), "time": time}


def _rhizoctonia(stored: pd.DataFrame) -> _Columns:
    return {
        "x": stored["Xcoord"].to_numpy(float),
        "y": stored["Ycoord"].to_numpy(float),
        "infected": _whole(stored["Infected"]),
        "total": _whole(stored["Total"]),
        "barley_yield": stored["Yield"].to_numpy(float),
    }


def _salamander(stored: pd.DataFrame) -> _Columns:
    experiment, female, male = (_whole(stored[key]) for key in ("Experiment", "Female", "Male"))
    reused = 20 * (experiment == 2)
    return {
        "mate": _whole(stored["Mate"]),
        "experiment": experiment,
        "season": [str(season).lower() for season in stored["Season"]],
        "female_type": [str(kind) for kind in stored["TypeF"]],
        "male_type": [str(kind) for kind in stored["TypeM"]],
        "female": female,
        "male": male,
        "female_animal": female - reused,
        "male_animal": male - reused,
    }


def _pump(stored: pd.DataFrame) -> _Columns:
    return {
        "pump": _whole(stored["System"]),
        "failures": _whole(stored["S"]),
        "time": stored["t"].to_numpy(float),
        "intermittent": 1 - _whole(stored["Gr"]),
    }


def _gambia(stored: pd.DataFrame) -> _Columns:
    net = _whole(stored["netuse"]) + _whole(stored["treated"])
    return {
        "x": stored["x"].to_numpy(float) / 1000,
        "y": stored["y"].to_numpy(float) / 1000,
        "malaria": _whole(stored["pos"]),
        "age": stored["age"].to_numpy(float) / 365.25,
        "net": np.array(["none", "untreated", "treated"])[net].tolist(),
        "green": stored["green"].to_numpy(float),
        "health_centre": _whole(stored["phc"]),
    }


def _owls(stored: pd.DataFrame) -> _Columns:
    return {
        "nest": [str(nest) for nest in stored["Nest"]],
        "chicks": _whole(stored["BroodSize"]),
        "food": [str(food).lower() for food in stored["FoodTreatment"]],
        "parent": [str(sex).lower() for sex in stored["SexParent"]],
        "arrival": stored["ArrivalTime"].to_numpy(float),
        "calls": _whole(stored["SiblingNegotiation"]),
    }


def _survey(stored: pd.DataFrame) -> _Columns:
    whole = ("year", "present")
    return {str(key): _whole(v) if key in whole else v.to_numpy(float) for key, v in stored.items()}


@dataclass(frozen=True)
class _Source:
    """A file of an R package on GitHub, and how to make a table of it."""

    repository: str
    commit: str
    sha256: str
    tidy: Callable[[Any], _Columns]
    path: str = ""  # in the repository, if it is not data/<name>.rda
    of_table: bool = False  # whether `sha256` is that of the table, and not of the file


_INSTALLED = {"sids": _sids, "homicides": _homicides}
_SDMTMB = "pbs-assess/sdmTMB", "d80470a2311333d3c77a284bb3eccd7c1530ac23"
_SOURCES = {
    "rongelap": _Source(
        "cran/geoRglm",
        "6e803bb8d072d47b6b78b40c0a6cc470cf2ae4ca",
        "4689a7627b6b2c17c1fd2d0f20a539513461e5ab760c1c18e21a0b2ca22370b6",
        _rongelap,
    ),
    "rhizoctonia": _Source(
        "cran/geoBayes",
        "a349a7116c5f46a7df04c54d382b27dddfb47c9a",
        "f2accee3b4ec72ef42f79a874ef9585208934439e0f5f5810de13a31fa30b93f",
        _rhizoctonia,
    ),
    "salamander": _Source(
        "cran/hglm.data",
        "b6f3e7a63277e877d48c92d46991b0b5b8a7b988",
        "95b4f5d99f44ffe1771ed5f04b3ad9ab351dd5833aebc05553cd47ceeebec942",
        _salamander,
    ),
    "pump": _Source(
        "cran/hglm.data",
        "b6f3e7a63277e877d48c92d46991b0b5b8a7b988",
        "65bbac873dc494184c4e1b53bc04ed962717ba5c44644be22200c3b821db256d",
        _pump,
    ),
    "gambia": _Source(
        "cran/geoR",
        "f19753f9ee9d0be5eb66a248329cb1f014d4a145",
        "936189aea9dc779dfb80a6a3afad052168762eb20fb6b846f796b34d8b541ea9",
        _gambia,
        of_table=True,
    ),
    "owls": _Source(
        "glmmTMB/glmmTMB",
        "7cecc8a60a990803f748342d09978e8d7a61e869",
        "136420e92f16f8990e12613b573885f9b5bbffd2050cf25a208bd39d4c8d6d41",
        _owls,
        "glmmTMB/data/Owls.rda",
        of_table=True,
    ),
    "pcod": _Source(
        *_SDMTMB, "b38b59dafb75b10c5008d01f8dcf9aace4002edf3a5e1f4699f760a63d75ec6c", _survey
    ),
    "qcs_grid": _Source(
        *_SDMTMB, "a158d1d3241cfca62b8652c90177ba2789316e812460cf9004f437406ff10a54", _survey
    ),
}
