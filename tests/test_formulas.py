"""Factors, transforms, names and predictions."""

import dask
import dask.array as da
import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import TRUE, arrays, assert_same, frame

import dask_evalue as de


@pytest.fixture
def data():
    rows, random = frame(p=4), np.random.default_rng(3)
    soil, dust = random.choice(["clay", "loam", "sand"], (2, 400))
    rows = rows.assign(y=rows["y"] + 2 * (soil == "sand"), soil=soil, dust=dust)
    return rows.sort_values("soil", ignore_index=True)


@pytest.mark.parametrize(
    "right",
    [
        "x0 + soil",
        "0 + soil + x0",
        "x0 * soil",
        "soil:x0 + soil * dust",
        "center(x0) + scale(x1) + poly(x2, 3)",
        "bs(x0, df=5) + cr(x1, df=4, constraints='center')",
        "np.exp(x0) + I(x1 * x2) + C(x3 > 0)",
    ],
)
def test_columns_and_predictions_are_formulaics_on_all_the_rows(data, right):
    matrix = formulaic.model_matrix(right, data)
    expected = pd.Series(np.linalg.lstsq(matrix, data["y"])[0], matrix.columns)
    lazy = dd.from_pandas(data.sort_values("x0", ignore_index=True), 5)
    result = de.select(f"y ~ {right}", lazy, tau=1e-3)
    assert_allclose(result.full.coef[expected.index], expected, atol=1e-9)
    assert_allclose(result.predict(data[:7]), (matrix @ expected)[:7])


def test_a_factor_or_spline_is_one_term(data):
    data["y"] += 2 * np.cos(2 * data["x3"])
    result = de.select("y ~ x0 + x1 + x2 + bs(x3, df=6) + soil + dust", data)
    assert result.selected == [*TRUE, "bs(x3, df=6)", "soil"] and len(result.table) == 6


def test_levels_are_coded_by_label_whatever_each_partition_holds(data):
    parts = [data[:150], data[150:300], data[300:]]
    orders = [["loam", "clay"], ["sand", "clay", "loam"], ["sand", "loam"]]
    pieces = [
        dask.delayed(part.assign(soil=pd.Categorical(part["soil"], order)))
        for part, order in zip(parts, orders, strict=True)
    ]
    lazy = dd.from_delayed(pieces, verify_meta=False)
    lazy["soil"] = lazy["soil"].cat.as_unknown()
    assert_same(de.select("y ~ .", lazy), de.select("y ~ .", data))


def test_an_unseen_level_is_an_error_and_a_gap_is_nan(data):
    result = de.select("y ~ .", data)
    with pytest.raises(ValueError, match="'peat'"):
        result.predict(data.assign(soil="peat"))
    predictions = result.predict(data.assign(x0=data["x0"].shift(), x3=np.nan))
    assert list(predictions.isna()) == [True] + [False] * 399


def test_predictions_are_lazy_on_lazy_input(data, tmp_path):
    def refuse(*arguments, **keywords):
        raise AssertionError("computed")

    X, y = arrays()
    data.to_parquet(tmp_path / "rows.parquet")
    by_formula, by_arrays = de.select("y ~ .", data), de.select_arrays(X, y)
    tables = [dd.from_pandas(data, 3), data.to_xarray().chunk(100), tmp_path / "rows.parquet"]
    with dask.config.set(scheduler=refuse):
        lazy = [by_formula.predict(table) for table in tables]
        from_array = by_arrays.predict(da.from_array(X, chunks=(100, 3)))
    for predictions in lazy:
        assert_allclose(predictions.compute(), by_formula.predict(data))
    assert_allclose(from_array.compute(), by_arrays.coef.iloc[0] + X[:, :3] @ by_arrays.coef[1:])


@pytest.mark.parametrize(
    "name", ["max temp", "a.b", "précip µm", "back`tick", "1", "class", "__import__('os')", "a:b"]
)
def test_any_name_works_and_stays_text(name):
    data = frame().rename(columns={"x0": name})
    result = de.select("y ~ .", data, keep=[name])
    assert result.selected == [name, "x1", "x2"]
    assert_allclose(result.predict(data), de.select("y ~ .", frame()).predict(frame()))


@pytest.mark.parametrize("term", ["open('notes')", "x0.sum()", "np.load(x0)", "{[x0][0]}"])
def test_only_listed_functions_run(term):
    with pytest.raises(ValueError, match="may use only"):
        de.select(f"y ~ {term}", frame())


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_a_date_is_days_since_1970(calendar):
    times = xr.date_range("1970-01-11", periods=400, calendar=calendar)
    rows = frame(p=3, effect=0).assign(day=np.arange(10, 410)).eval("y = y + day / 50")
    result = de.select("y ~ time", rows.assign(time=np.array(times)))
    assert_allclose(result.coef, de.select("y ~ day", rows).coef)
