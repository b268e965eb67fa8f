import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from table_rows import block_size, collect, dot, read

from dask_evalue import EValueWarning
from dask_evalue.io.csv.options import CSV
from dask_evalue.io.sources import open_table
from dask_evalue.io.table import Column


def write(path, **columns):
    pq.write_table(pa.table(columns), path)
    return path


def test_small_row_groups_are_joined(tmp_path):
    frame = pd.DataFrame({"x": np.arange(100.0), "y": np.arange(100)})
    frame.to_parquet(tmp_path / "no-extension", row_group_size=10)
    table = open_table(tmp_path / "no-extension", {})
    with block_size(8 * 2 * 35):
        assert table.partitions(["x", "y"]).lengths == [30, 30, 30, 10]
        pd.testing.assert_frame_equal(collect(table), frame)


def test_kinds_and_the_stored_index(tmp_path):
    columns = {
        "single": np.float32([1, 2]),
        "money": [decimal.Decimal("1.25"), None],
        "wet": [True, None],
        "day": [datetime.date(2024, 2, 1), None],
        "grade": pd.Categorical(["low", "high"], ["low", "mid", "high"]),
        "list": [[1], [2]],
    }
    pd.DataFrame(columns, index=pd.Index([7, 3], name="id")).to_parquet(tmp_path / "a")
    table = open_table(tmp_path / "a", {})
    assert dot(table) == ["single", "money", "wet", "day", "grade"]
    assert table.columns["single"] == Column("number", single=True)
    assert table.columns["day"].kind == "date"
    assert table.columns["grade"].levels == ("low", "mid", "high")
    rows = collect(table, [*dot(table), "id"])
    assert rows.iloc[0].tolist() == [1, 1.25, True, pd.Timestamp("2024-02-01"), "low", 7]
    assert rows.iloc[1].isna().sum() == 3
    with pytest.raises(ValueError, match="one value a row"):
        table.partitions(["list"])


def test_hive_folders_become_columns(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 3], "year": [9, 10, 10], "site": ["a/b", "007", None]})
    frame.to_parquet(tmp_path, partition_cols=["year", "site"])
    (tmp_path / "_SUCCESS").touch()
    for data in (tmp_path, tmp_path / "*" / "*" / "*.parquet"):
        rows = read(data).fillna({"site": "none"})
        assert rows.to_numpy().tolist() == [[1, 9, "a/b"], [2, 10, "007"], [3, 10, "none"]]


def test_files_are_matched_by_name(tmp_path):
    write(tmp_path / "a", x=[1], y=[None], z=["a"])
    write(tmp_path / "b", y=[2.0], x=[0.5])
    with pytest.warns(EValueWarning, match="'z' is not in"):
        rows = read(tmp_path)
    assert rows["x"].tolist() == [1, 0.5]
    assert rows.isna().to_numpy().tolist() == [[False, True, False], [False, False, True]]


def test_types_may_differ_only_for_labels(tmp_path):
    paths = [write(tmp_path / "a", id=[1]), write(tmp_path / "b", id=["x"])]
    with pytest.raises(ValueError, match=r"'id' is int64 in .* and string in"):
        read(paths)
    assert read(paths, labels=["id"])["id"].tolist() == ["1", "x"]


def test_an_empty_file_has_no_rows(tmp_path):
    assert read(write(tmp_path / "a", x=pa.array([], pa.float64()))).shape == (0, 1)


def test_refusals(tmp_path):
    path = write(tmp_path / "a", x=[1])
    with pytest.raises(ValueError, match="only to text"):
        read(CSV(path, decimal=","))
    (tmp_path / "b").write_text("x\n1\n")
    with pytest.raises(ValueError, match="of one kind"):
        read(tmp_path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        read(path)
