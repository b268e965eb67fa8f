"""Containers, chunkings, gaps and faults in the data."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from samples import TRUE, arrays, assert_same, frame, grouped

import dask_evalue as de
from dask_evalue.selection.screening import subset_path


def chunkings(total):
    """Empty chunks too."""
    cuts = st.lists(st.integers(0, total), max_size=5)
    return cuts.map(lambda edges: tuple(np.diff([0, *sorted(edges), total]).tolist()))


@given(
    rows=chunkings(400),
    other_rows=chunkings(400),
    width=st.integers(1, 8),
    bootstrap=st.sampled_from(["gamma", "normal", "moon", "sdb", "blb"]),
)
def test_chunking_never_changes_the_answer(rows, other_rows, width, bootstrap):
    X, y = arrays()
    options = {"bootstrap": bootstrap, "n_resamples": 100}
    lazy = da.from_array(X, chunks=(rows, width)), da.from_array(y, chunks=(other_rows,))
    assert_same(de.select_arrays(*lazy, **options), de.select_arrays(X, y, **options))


@pytest.mark.parametrize("bootstrap", ["gamma", "normal", "blb"])
def test_every_container_gives_the_same_evalues(tmp_path, bootstrap):
    data, (X, y) = frame(), arrays()
    data.to_csv(tmp_path / "rows.csv", index=False)
    data.to_parquet(tmp_path / "rows.parquet", row_group_size=70)
    stored = zarr.create_array(tmp_path / "X.zarr", data=X, chunks=(90, 3))
    lazy, expected = dd.from_pandas(data, 7), de.select_arrays(X, y, bootstrap=bootstrap)
    with dask.config.set({"evalue.block-size": "8kB", "evalue.cache-size": 0}):
        for table in (data, lazy, data.to_xarray(), *tmp_path.glob("rows.*")):
            assert_same(de.select("y ~ .", table, bootstrap=bootstrap), expected)
        for pair in [(stored, y), (np.asfortranarray(X), list(y)), (lazy.iloc[:, :-1], lazy["y"])]:
            assert_same(de.select_arrays(*pair, bootstrap=bootstrap), expected)


def test_unknown_chunk_sizes_and_empty_partitions():
    data = frame().sort_values("x3", ignore_index=True)
    kept, lazy = data[data["x3"] > 0], dd.from_pandas(data, 6).query("x3 > 0")
    expected = de.select("y ~ .", kept)
    assert_same(de.select("y ~ .", lazy), expected)
    assert_same(de.select_arrays(lazy.iloc[:, :-1].values, kept["y"].to_numpy()), expected)


def test_rows_are_never_paired_by_guess():
    data = frame()
    X, y = data.drop(columns="y"), data["y"]
    with pytest.raises(ValueError, match="X has 400 and y has 399"):
        de.select_arrays(X.to_numpy(), y.to_numpy()[1:])
    with pytest.raises(ValueError, match="same index"):
        de.select_arrays(X, y[::-1])
    with pytest.raises(ValueError, match="same index"):
        de.select_arrays(dd.from_pandas(X, 2), dd.from_pandas(y[::-1], 2, sort=False))


def test_every_kind_of_gap_leaves_one_set_of_complete_rows():
    data = grouped().assign(w=1.0, unused=np.nan)
    kinds = {"x0": "Float64", "x1": "double[pyarrow]", "g": "Int64"}
    holed = data.astype(kinds)
    for row, name in enumerate(["x0", "x1", "x1", "y", "w", "g"]):
        holed.loc[row, name] = None
    options = {"weights": "w", "groups": "g"}
    for table in (holed, dd.from_pandas(holed, 3)):
        result = de.select("y ~ . - unused", table, **options)
        assert (result.n_rows, result.n_dropped) == (594, 6)
        assert result.missing == {"x0": 1, "x1": 2, "y": 1, "w": 1, "g": 1}
        assert_same(result, de.select("y ~ . - unused", data[6:], **options))


def test_masked_values_are_missing():
    X, y = arrays()
    masked = np.ma.masked_greater(X, 2.5)
    expected = de.select_arrays(masked.filled(np.nan), y)
    assert expected.n_dropped == masked.mask.any(axis=1).sum() > 0
    assert_same(de.select_arrays(masked, y), expected)
    assert_same(de.select_arrays(da.from_array(masked, chunks=(100, 4)), y), expected)


@pytest.mark.parametrize("code", [-9999, 9999, 9999.9, 999.9, 99.99, 1e20, 9.97e36])
def test_an_undeclared_code_is_warned_of_and_a_declared_one_is_missing(code):
    data = frame().astype("float32")
    data.loc[:4, "x4"] = code
    with pytest.warns(de.EValueWarning, match="'x4' is .* in 5 rows.*na_values"):
        assert de.select("y ~ .", data).n_dropped == 0
    assert de.select("y ~ .", data, na_values={"x4": [code]}).missing == {"x4": 5}


def test_a_word_among_numbers_is_an_error_until_it_is_declared():
    data = frame().astype({"x1": object})
    data.loc[7, "x1"] = "trace"
    with pytest.raises(ValueError, match=r"'x1'.*'trace'"):
        de.select("y ~ .", data)
    result = de.select("y ~ .", data, na_values=["trace"])
    assert list(result.coef.index) == ["Intercept", *TRUE] and result.missing == {"x1": 1}


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ np.log(x0)", "x0 = (x0.index > 2) + 0 * x0", r"np.log\(x0\)' \(3 rows\)"),
        ("y ~ .", "x2 = x2 / (x2.index != 5)", r"'x2' \(1 rows?\)"),
        ("y ~ .", "y = 0 * y + 3", "response must vary"),
        ("y ~ .", "x1 = x1.where(x1 > 99)", r"No rows are left.*'x1'"),
        ("y ~ .", "x1 = x1.where(x1.index < 6)", "more rows than coefficients"),
    ],
)
def test_data_that_cannot_support_a_fit(formula, change, message):
    with pytest.raises(ValueError, match=message):
        de.select(formula, frame().eval(change, engine="python"))


def test_negative_weights_and_too_few_groups():
    X, y = arrays()
    with pytest.raises(ValueError, match="must not be negative"):
        de.select_arrays(X, y, weights=X[:, 0])
    with pytest.raises(ValueError, match="more groups than coefficients, but there are 5 for 9"):
        de.select_arrays(X, y, groups=np.arange(400) % 5)


def test_duplicate_names_are_an_error():
    with pytest.raises(ValueError, match="'x0' more than once"):
        de.select("y ~ .", frame().rename(columns={"x1": "x0"}))


def test_screening_with_every_term_forced():
    result = de.select_arrays(*arrays(p=3), screen="sis", keep=["x0", "x1", "x2"])
    assert result.selected == ["x0", "x1", "x2"]


def test_a_screening_path_ends_where_its_columns_turn_singular():
    assert subset_path(np.ones((4, 4)), [0, 1], most=2, cost=lambda rss, size: rss) == [[]]


def test_common_slips_get_their_own_advice():
    with pytest.raises(ValueError, match=r"power with \*\*"):
        de.select("y ~ I(x0^2)", frame())
    with pytest.raises(TypeError, match="Swap the two"):
        de.select(frame(), "y ~ x0")
    with pytest.raises(TypeError, match="'offset' must name a column that both"):
        de.select("y ~ x0", frame(), offset=frame()["x1"], tune="holdout", validation=frame())


def test_limits_refuse_at_once_and_name_the_way_out():
    many = pd.DataFrame({"y": np.arange(3000.0), "id": [f"s{i}" for i in range(3000)]})
    with pytest.raises(ValueError, match=r"past the limit of 2,000.*random"):
        de.select("y ~ id", many)
    with pytest.raises(ValueError, match="Write fewer interactions"):
        de.select("y ~ .**8", frame(p=40))
    with pytest.raises(ValueError, match="Leave screen='auto'"):
        de.select_arrays(da.ones((10**9, 5000)), da.ones(10**9), screen=None)
