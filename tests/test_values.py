"""Types survive the way from the source to the design, and odd values are pointed out."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from table_rows import block_size

import dask_evalue as de
from dask_evalue.design.outliers import Outliers, sample_rows
from dask_evalue.design.ranges import Range


@pytest.fixture
def rows():
    x, noise = np.random.default_rng(0).normal(size=(2, 240))
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y)[0]


def said_of(values):
    found = Outliers.of([values], Range.of(values[:, None]), values[sample_rows(len(values)), None])
    return " ".join(found.warnings(["x"]))


@pytest.mark.parametrize("code", [99, 999, -99, 65535, 8888, 255, -999.99])
def test_codes_far_from_the_rest(rows, code):
    rows.loc[:11, "x"] = code
    with pytest.warns(de.EValueWarning, match=f"'x' is {code} in 12 rows"):
        de.select("y ~ x", rows)
    assert de.select("y ~ x", rows, na_values={"x": [code]}).n_rows == 228


def test_gross_errors_however_the_rows_come(rows):
    rows.loc[17, "x"] = 748.3
    for call in (
        lambda: de.select("y ~ x", rows),
        lambda: de.select("x ~ y", dd.from_pandas(rows.astype("f4"), 5)),
        lambda: de.select_arrays(rows[["x"]], rows["y"]),
    ):
        with pytest.warns(de.EValueWarning, match="'x' is 748.3 in 1 row, far from"):
            call()
    values = np.append(np.random.default_rng(1).normal(15, 5, 2000).round(1), [253, -1870])
    assert "253" in said_of(values) and "-1870" in said_of(values)


@pytest.mark.parametrize(
    ("mean", "spread", "odd", "count"),
    [(15, 3, 153, 1), (0, 1, 30, 1), (15, 8, -99, 1), (1010, 8, 0, 10), (0, 1, -777.7, 20)],
)
def test_slips_and_an_archives_own_codes(mean, spread, odd, count):
    for seed in range(20):
        values = np.random.default_rng(seed).normal(mean, spread, 300).round(1)
        values[5 : 5 + count] = odd
        assert f"'x' is {odd} in {count} row" in said_of(values)


@pytest.mark.parametrize("size", [30, 300, 5000])
def test_skewed_data_are_left_in_peace(size):
    rng = np.random.default_rng(size)
    draws = [
        lambda: (rng.gamma(0.6, 9, size) * (rng.random(size) < 0.3)).round(1),
        lambda: rng.lognormal(0, 2, size),
        lambda: rng.standard_t(3, size),
        lambda: rng.negative_binomial(0.5, 0.03, size).astype(float),
        lambda: rng.integers(0, 100, size).astype(float),
    ]
    assert sum(bool(said_of(draw())) for draw in draws for _ in range(200)) <= 3


def test_an_ordered_factor_is_compared_by_its_order(rows, tmp_path):
    grades = ["low", "medium", "high"]
    rows["grade"] = pd.Categorical(np.resize(grades, 240), grades, ordered=True)
    rows["y"] += 9 * (rows["grade"] >= "medium")
    expected = least_squares(rows["y"], rows["grade"] >= "medium")
    dd.from_pandas(rows, 2).to_parquet(tmp_path / "rows")
    for data in (
        rows,
        dd.from_pandas(rows, 3),
        dd.read_parquet(tmp_path / "rows"),
        tmp_path / "rows",
    ):
        result = de.select("y ~ I('medium' <= grade)", data)
        assert_allclose(result.full.coef, expected)
    result.save(tmp_path / "result")
    predicted = de.load(tmp_path / "result").predict(pd.DataFrame({"grade": ["high", "low"]}))
    assert_allclose(predicted, [expected.sum(), expected[0]])
    with pytest.raises(ValueError, match="'mid' is not among the levels"):
        de.select("y ~ I(grade > 'mid')", rows)


def test_long_ids_with_a_gap_stay_distinct(rows, tmp_path):
    ids = pd.array([None, *(9 * 10**17 + np.arange(239) // 4)], "Int64")
    rows["id"], rows["y"] = ids, rows["y"] + np.arange(-1, 239) // 4 % 7
    pq.write_table(pa.Table.from_pandas(rows).replace_schema_metadata(), tmp_path / "a", 100)
    rows.to_csv(tmp_path / "b", index=False)
    with block_size("2kB"):
        for data in (
            rows,
            rows.astype({"id": object}),
            dd.from_pandas(rows, 3),
            tmp_path / "a",
            tmp_path / "b",
        ):
            assert de.select("y ~ x", data, groups="id").n_units == 60
    assert de.select_arrays(rows[["x"]], rows["y"], groups=rows["id"]).n_units == 60
    mixed = de.select("y ~ x + (1 | id)", rows)
    assert set(mixed.fit.random_effects["id"].index) == set(ids[1:])
    assert mixed.predict(rows.assign(x=0)).nunique() == 60
    with pytest.warns(de.EValueWarning, match="as floats"):
        de.select("y ~ x", rows.assign(id=1e16 + np.arange(240) // 2), groups="id")


@pytest.mark.parametrize(
    "twin", ["Birch\N{NO-BREAK SPACE}Hill", "birch hill", "Birch Hill ", "Birch Hill."]
)
def test_labels_that_nearly_match_are_warned_of(rows, twin):
    rows["site"] = np.resize(["Birch Hill", twin, *"abcdefghij"], 240)
    for formula, groups in (("y ~ x + site", None), ("y ~ x", "site")):
        with pytest.warns(de.EValueWarning, match="'site' has labels .*'Birch Hill'"):
            de.select(formula, rows, groups=groups)


def test_groups_in_a_file_may_mix_numbers_and_words(rows, tmp_path):
    rows.assign(g=["7a", *np.arange(239) // 4]).to_csv(tmp_path / "a")
    with block_size("2kB"):
        assert de.select("y ~ x", tmp_path / "a", groups="g").n_units == 61


def test_parts_of_a_date_follow_its_own_clock(rows, tmp_path):
    rows["date"] = pd.date_range("1990-01-01", periods=240, freq="MS", tz="Europe/Berlin")
    rows["y"] += 9 * (rows["date"].dt.month == 7)
    days = (rows["date"] - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1D")
    expected = least_squares(rows["y"], rows["date"].dt.month == 7, days)
    rows.to_csv(tmp_path / "a")
    rows.to_parquet(tmp_path / "b")
    objects = rows.assign(
        date=pd.Series([pd.Timestamp(str(d)) for d in rows["date"]], dtype=object)
    )
    for data in (tmp_path / "a", tmp_path / "b", objects):
        result = de.select("y ~ I(month == 7) + date", data)
        assert_allclose(result.full.coef, expected, rtol=1e-9)
    assert_allclose(result.predict(tmp_path / "a").compute(), result.predict(rows))


@pytest.mark.parametrize(
    ("term", "fix"),
    [
        ("x**2", "x**2"),
        ("x^3", "x**3"),
        ("x*x", "x**2"),
        ("(x)**2", "x**2"),
        ("abs(x)^2", "abs(x)**2"),
    ],
)
def test_a_power_outside_I_gives_the_right_spelling(rows, term, fix):
    with pytest.raises(ValueError) as refusal:
        de.select(f"y ~ x + {term}", rows)
    assert f"I({fix})" in str(refusal.value)


def test_a_sum_may_still_be_crossed_with_itself(rows):
    for formula in ("y ~ (x + z)**2", "y ~ .^2"):
        assert list(de.select(formula, rows.assign(z=np.arange(240) % 7)).table.index) == [
            "x",
            "z",
            "x:z",
        ]


@pytest.mark.parametrize("role", ["weights", "offset", "groups"])
def test_arrays_beside_a_dask_frame(rows, role):
    rows["w"] = np.arange(240) % 30 + 1
    lazy, expected = dd.from_pandas(rows, 3), de.select("y ~ x", rows, **{role: "w"}).full
    for given in (
        rows["w"].to_numpy(),
        rows["w"],
        lazy["w"],
        lazy["w"].values,
        dd.from_pandas(rows["w"], 2),
    ):
        found = de.select("y ~ x", lazy, **{role: given}).full
        assert_allclose([found.coef, found.stderr], [expected.coef, expected.stderr])
    for given in (rows["w"][::-1], dd.from_pandas(rows["w"][::-1], 3, sort=False)):
        with pytest.raises(ValueError, match="same index"):
            de.select("y ~ x", lazy, **{role: given})
    renumbered = lazy.reset_index(drop=True)  # each partition from 0
    found = de.select("y ~ x", renumbered, **{role: dd.from_pandas(rows["w"], 2)}).full
    assert_allclose([found.coef, found.stderr], [expected.coef, expected.stderr])
    dated = dd.from_pandas(rows.set_axis(pd.date_range("2000", periods=240, tz="Asia/Tokyo")), 3)
    assert_allclose(de.select("y ~ x", dated, **{role: dated["w"]}).full.coef, expected.coef)


@pytest.mark.filterwarnings("ignore:The mixed model is on the boundary")
def test_slopes_that_cannot_be_identified(rows):
    number = np.arange(240)
    with pytest.warns(de.EValueWarning, match="240 of them for 240 rows"):
        de.select("y ~ x + (1 + x | g)", rows.assign(g=number // 2))
    rows = rows.assign(g=number % 40, treated=number % 2, step=number // 40)
    by_step = dd.from_pandas(rows, 6)  # no block shows that `step` varies within a group
    with pytest.warns(de.EValueWarning, match="'treated' is not identifiable"):
        de.select("y ~ x + (1 + treated | g)", by_step)
    assert not any(
        "identif" in said for said in de.select("y ~ x + (1 + step | g)", by_step).warnings
    )
    with pytest.raises(ValueError, match=r"\(1 \| g:f\)"):
        de.select("y ~ x + (C(step) || g)", rows)
