"""Saved results, and exports."""

import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import arrays, binary, frame, grouped

import dask_evalue as de

FORMAT_1 = Path(__file__).with_name("format1")


def rich():
    rows = grouped(p=4).assign(time=pd.date_range("2001", periods=600))
    return rows.assign(soil=np.where(rows["y"] > 2, "clay", "sand"), g="s" + rows["g"].astype(str))


KINDS = {
    "arrays": lambda: (de.select_arrays(*binary(), family="binomial"), binary()[0]),
    "tuned": lambda: (de.select("y ~ .", frame(), tau=[2, 4], bootstrap="blb"), frame()),
    "screened": lambda: (de.select_arrays(*arrays(60, 200)), arrays(60, 200)[0]),
    "empty": lambda: (de.select("y ~ .", frame(effect=0)), frame()),
    "mixed": lambda: (
        de.select("y ~ bs(x0, df=4) + scale(x1) * soil + x2 + time + (1 | g)", rich(), keep="time"),
        rich(),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_survives_saving(tmp_path, kind):
    result, data = KINDS[kind]()
    result.save(tmp_path / "result.zarr")
    loaded = de.load(tmp_path / "result.zarr")
    pd.testing.assert_frame_equal(loaded.table, result.table)
    assert (loaded.summary(), loaded.to_json()) == (result.summary(), result.to_json())
    assert_allclose(loaded.predict(data), result.predict(data))
    assert loaded.evalue(drop=["x2"]) == result.evalue(drop=["x2"])
    assert loaded.options["random_state"] == 0 and "numpy" in loaded.versions


def test_format_2_still_opens_whole():
    """The store was written by the first release of this format. Never write it again."""
    folder = FORMAT_1.with_name("format2")
    expected, result = (
        json.loads((folder / "expected.json").read_text()),
        de.load(folder / "result.zarr"),
    )
    exported = json.loads(result.to_json())
    assert {name: exported[name] for name in expected["export"]} == expected["export"]
    assert_allclose(result.conf_int(), expected["intervals"], rtol=0.01)
    rows = pd.DataFrame(expected["rows"]).astype({"time": "datetime64[s]"})
    assert_allclose(result.predict(rows), np.array(expected["predictions"], float))


def test_format_1_still_opens_whole():
    """The store was written by the first release. Never write it again."""
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    result = de.load(FORMAT_1 / "result.zarr")
    exported = json.loads(result.to_json())
    assert {name: exported[name] for name in expected["export"]} == expected["export"]
    rows = pd.DataFrame(expected["rows"]).astype({"time": "datetime64[s]"})
    assert_allclose(result.predict(rows), expected["predictions"])
    assert result.evalue(drop=["soil"], fix={"x2": 1}) == pytest.approx(expected["evalue"])


@pytest.fixture
def store(tmp_path):
    de.select("y ~ .", frame(), n_resamples=50).save(tmp_path / "result.zarr")
    return tmp_path / "result.zarr"


def test_nothing_is_overwritten_unasked(store, tmp_path):
    other = de.select("y ~ x0", frame())
    with pytest.raises(FileExistsError, match="overwrite=True"):
        other.save(store)
    other.save(store, overwrite=True)
    assert de.load(store).selected == ["x0"] and list(tmp_path.iterdir()) == [store]
    with pytest.raises(FileExistsError, match="is not one"):
        other.save(tmp_path, overwrite=True)


def test_a_full_disk_leaves_the_earlier_result(store, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        de.select("y ~ x0", frame()).save(store, overwrite=True)
    assert len(de.load(store).table) == 8 and list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize("moment", ["os.fsync", "Path.rename"])
@pytest.mark.slow
def test_a_kill_while_saving_leaves_the_earlier_result(store, moment):
    script = f"""
import os, signal, dataclasses, dask_evalue as de, dask_evalue.storage.atomic as atomic
from pathlib import Path
atomic._exchange = lambda *_: False  # as on a file system that cannot swap folders
original = {moment}
{moment} = lambda *given: (original(*given), os.kill(os.getpid(), signal.SIGKILL))
dataclasses.replace(de.load({str(store)!r}), tau=-1).save({str(store)!r}, overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert de.load(store).tau > 0


@pytest.mark.parametrize("damage", ["lost chunk", "cut chunk", "lost array", "cut header"])
def test_a_truncated_store_is_refused(store, damage):
    chunk = next(file for file in (store / "cloud_deviations/c").rglob("*") if file.is_file())
    {
        "lost chunk": chunk.unlink,
        "cut chunk": lambda: os.truncate(chunk, 100),
        "lost array": lambda: shutil.rmtree(store / "cloud_root"),
        "cut header": lambda: os.truncate(store / "zarr.json", 100),
    }[damage]()
    with pytest.raises(ValueError, match="damaged"):
        de.load(store)


def test_a_newer_format_is_refused(store):
    header = json.loads((store / "zarr.json").read_text())
    header["attributes"]["dask_evalue"]["format"] = 3
    (store / "zarr.json").write_text(json.dumps(header))
    with pytest.raises(ValueError, match=r"format 3, newer.*Upgrade"):
        de.load(store)


def test_a_users_depth_is_not_stored(tmp_path):
    def depth(points, reference):
        return 1 / (1 + np.sum((points - reference.mean(axis=0)) ** 2, axis=1))

    result = de.select("y ~ .", frame(), depth=depth, tau=3)
    result.save(path := tmp_path / "result.zarr")
    with pytest.raises(ValueError, match=r"load\(path, depth=function\)"):
        de.load(path).evalue()
    assert de.load(path, depth=depth).evalue() == result.evalue()


def test_exports_hold_the_table(tmp_path):
    result = de.select("y ~ .", frame())
    table = pd.read_csv(io.StringIO(result.to_csv(tmp_path / "table.csv")), index_col="term")
    assert_allclose(table["evalue"], result.table["evalue"])
    assert json.loads(result.to_json())["coef"] == result.coef.to_dict()
    with pytest.raises(FileExistsError):
        result.to_json(tmp_path / "table.csv")
