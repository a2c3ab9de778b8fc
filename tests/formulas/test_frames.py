"""Every kind of frame gives the same model."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests.formulas.test_idioms import new_design

r = np.arange(30)
DAYS = 18_700 + 11 * r
DATA = pd.DataFrame(
    {
        "state": pd.Categorical(np.where(r**2 % 7 < 3, "ill", "well"), ["well", "ill"], True),
        "dose": pd.Categorical(np.array(["high", "low", "none"])[r % 3], ["none", "low", "high"]),
        "sex": np.where(r % 4 < 2, "m", "f"),
        "date": pd.to_datetime(DAYS, unit="D"),
        "age": pd.array(np.where(r == 4, None, 20 + r % 11), "Int64"),
        "x": np.where(r == 9, np.nan, np.sin(r)),
        "g": r % 5,
    }
)
COMPLETE = ~np.isin(r, (4, 9))
POLARS = pl.from_pandas(DATA).with_columns(
    pl.col("state").cast(pl.String).cast(pl.Enum(["well", "ill"])),
    pl.col("dose").cast(pl.String).cast(pl.Enum(["none", "low", "high"])),
    pl.col("sex").cast(pl.Categorical),
    pl.col("date").cast(pl.Date),
)
FRAMES = {
    "pandas": DATA,
    "arrow-backed": pd.read_parquet(io.BytesIO(DATA.to_parquet()), dtype_backend="pyarrow"),
    "arrow": pa.Table.from_pandas(DATA),
    "polars": POLARS,
    "lazy": POLARS.lazy(),
    "dict": dict(DATA.items()),
    "python dates": DATA.assign(date=DATA["date"].dt.date),
    "nanoseconds in a zone": DATA.assign(
        date=DATA["date"].dt.as_unit("ns").dt.tz_localize("Asia/Tokyo")
    ),
}


def design(model, frame=None):
    return model["design"].get_value() if frame is None else new_design(model, frame)


@pytest.fixture(scope="module")
def fit():
    return pml.fit(pml.from_formula("x ~ dose + sex + date + (1 | g)", DATA, priors={"g_sd": 0.3}))


@pytest.mark.parametrize("kind", FRAMES)
def test_the_model_is_the_same(kind, fit):
    model = pml.from_formula("state ~ dose + sex + date + age + x", FRAMES[kind], "bernoulli")
    columns = [1, r % 3 == 1, r % 3 == 0, r % 4 < 2, DAYS, 20 + r % 11, np.sin(r)]
    assert_allclose(design(model), np.column_stack(np.broadcast_arrays(*columns))[COMPLETE])
    assert_allclose(model.rvs_to_values[model["state"]].eval(), (r**2 % 7 < 3)[COMPLETE])
    assert_allclose(fit.predict(FRAMES[kind])["mean"], fit.predict(DATA)["mean"])


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("as.numeric(date)", DAYS),
        ("I(date / 365.25)", DAYS / 365.25),
        ("I(date - start)", DAYS - 18_628),
        ("I(date - 18000)", DAYS - 18_000),
        ("center(date)", DAYS - DAYS.mean()),
        ("I(date > '2021-06-01')", DAYS > 18_779),
        ("I(date %in% c('2021-03-14', '2021-04-16'))", np.isin(r, (0, 3))),
        ("I(date.dt.year)", DATA["date"].dt.year),
        ("sin(2 * pi * date / 365)", np.sin(2 * np.pi * DAYS / 365)),
    ],
)
def test_a_date_counts_in_days(term, column):
    model = pml.from_formula(f"g ~ {term}", DATA, context={"start": datetime.datetime(2021, 1, 1)})
    assert_allclose(design(model)[:, 1], column)
    assert_allclose(design(model, FRAMES["python dates"][3:5])[:, 1], column[3:5])


def test_dates_stay_labels_where_they_are_a_factor_or_groups():
    data = DATA.assign(day=DATA["date"].to_numpy()[r % 3])
    fit = pml.fit(pml.from_formula("x ~ (1 | day)", data, priors={"day_sd": 0.5}))
    assert fit.effects()["day"].index.tolist() == DATA["date"][:3].tolist()
    assert design(pml.from_formula("x ~ C(day)", data)).shape[1] == 3


@pytest.mark.parametrize("value", [18_700, "02/03/2021"])
def test_a_new_date_with_two_readings_is_refused(fit, value):
    with pytest.raises(ValueError, match="'date' held dates"):
        fit.predict(DATA.assign(date=value))


def test_a_date_in_a_formula_with_two_readings_is_refused():
    with pytest.raises(ValueError, match="year first"):
        pml.from_formula("g ~ I(date > '01/04/2021')", DATA)


def test_long_ids_beside_a_missing_one_stay_apart():
    ids = [None, *(10**18 + k % 3 for k in range(29))]
    fit = pml.fit(pml.from_formula("g ~ (1 | id)", {"g": r % 5, "id": ids}, priors={"id_sd": 1}))
    assert fit.effects()["id"].index.tolist() == ids[1:4]


def test_a_series_takes_times_of_day():
    data = DATA.assign(hour=r, when=pd.Timestamp("2021-03-14 05:00") + pd.to_timedelta(r, "h"))
    timed, counted = (
        pml.fit(pml.from_formula(f"x ~ ar1({time}, name='u')", data, priors={"sigma": 0.3}))
        for time in ("when", "hour")
    )
    assert timed.params["u_step_rho"] == pytest.approx(counted.params["u_rho"], abs=1e-5)
    assert_allclose(timed.predict(data[8:11])["mean"], counted.predict(data[8:11])["mean"], 1e-4)
    assert timed.effects()["u"].index[1] == data["when"][1]


@pytest.mark.parametrize("kind", ["category", "period[D]", "period[M]"])
@pytest.mark.parametrize("test", ["== '2021-03-14'", "%in% c('2021-03-14', '1999-01-01')"])
def test_dates_as_categories_or_periods_compare_with_text(kind, test):
    data = DATA.assign(date=DATA["date"].astype(kind))
    same = data["date"] == data["date"][DATA["date"] == "2021-03-14"].iloc[0]
    assert_allclose(design(pml.from_formula(f"g ~ I(date {test})", data))[:, 1], same)


def test_columns_may_be_words_of_python():
    names = {"x": "yield", "sex": "class", "age": "lambda", "g": "in", "dose": "from"}
    formula = "exp({x}) ~ {sex} * log({age}) + I({dose} %in% c('low')) + ar1({age}) + (1 | {g})"
    plain = pml.from_formula(formula.format(**{name: name for name in names}), DATA)
    odd = pml.from_formula(formula.format(**names), frame := DATA.rename(columns=names))
    assert_allclose(design(odd, frame.dropna()), design(plain))
    assert {"exp(yield)", "class:log(lambda)", "in_sd", "ar1_lambda_rho"} < set(odd.named_vars)


def custom(sd):
    return pml.Custom(lambda f, sd: pm.Censored.dist(pm.Normal.dist(f, sd), None, 2.0), sd)


@pytest.mark.parametrize(("family", "wrapped"), [(pml.Normal, 0), (pml.Normal, 1), (custom, 0)])
def test_a_family_loses_the_dropped_rows_too(family, wrapped):
    data = DATA.assign(se=np.where(r == 9, np.nan, 0.2 + r / 50))
    fits = []
    for frame in (data, data[r != 9]):
        with pm.Model():
            se = pm.Data("se", frame["se"].fillna(1)) if wrapped else frame["se"].to_numpy()
            fits.append(pml.fit(pml.from_formula("x ~ g", frame, family(pm.HalfFlat("c") * se))))
    assert_allclose(fits[0].summary(), fits[1].summary())


def test_a_family_in_another_order_of_rows_is_refused():
    data = DATA.assign(se=1.0 + r).set_axis(r + 100)
    with pytest.raises(ValueError, match="different orders"):
        pml.from_formula("g ~ 1", data, pml.Normal(data["se"][::-1]))


@pytest.mark.parametrize("kind", ["arrow", "polars", "arrow-backed"])
def test_a_model_by_hand_takes_their_columns(kind):
    def fitted(frame, pair):
        with pm.Model():
            effects = {"u": pml.Grouped(pair, 0.5), "v": pml.Grouped(frame["dose"], 0.5)}
            pml.GLMM("y", pml.Poisson(), pm.Flat("a"), effects, observed=frame["g"])
            return pml.fit()

    frame, names = FRAMES[kind], ["sex", "g"]
    found = fitted(frame, frame.select(names) if kind == "arrow" else frame[names])
    for name, table in fitted(DATA, DATA[names]).effects().items():
        pd.testing.assert_frame_equal(found.effects()[name], table)


@pytest.mark.parametrize(
    "term",
    ["C(id)", "label", "C(id %/% 2):x", "poly(x, 1500)", "(1 + label | g)", "s(x, by=label)"],
)
def test_a_design_that_is_too_large_is_refused_before_it_is_built(term, monkeypatch):
    rows = np.arange(4000)
    data = pd.DataFrame(
        {"id": rows, "label": [f"p{k}" for k in rows], "x": np.sin(rows), "g": rows % 2}
    )
    monkeypatch.setattr(pml.limits, "memory", 0.1)
    with pytest.raises(ValueError, match=r"columns on 4,000 rows.*pml\.limits\.memory"):
        pml.from_formula(f"g ~ {term}", data)
