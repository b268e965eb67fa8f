"""Workers and drivers that die, and checkpoints."""

import os
import signal
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster, WorkerPlugin
from samples import arrays, assert_same, binary, frame, grouped

import dask_evalue as de
from dask_evalue.cli.demo import simulate_archive
from dask_evalue.execution.runner import Runner


def killer(stages, folder):
    class Killer(WorkerPlugin):
        """Ends the first worker to finish a task of each stage, before it can report that."""

        def transition(self, key, start, finish, **_):
            stage = str(key[0]).rpartition("-")[0]
            if (start, finish) == ("executing", "memory") and stage in stages:
                try:
                    (folder / stage).touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


@pytest.mark.slow
def test_killing_a_worker_in_each_stage_changes_nothing(tmp_path):
    X, y = binary(4000)
    jobs = [
        lambda **o: de.select("y ~ . + (1 | g)", dd.from_pandas(grouped(), 4), **o),
        lambda **o: de.select_arrays(da.from_array(X, 1000), y, family="binomial", **o),
        lambda **o: de.select_arrays(da.from_array(X, 1000), y, bootstrap="blb", **o),
        lambda **o: de.select_arrays(*arrays(100, 300), **o),
    ]
    stages = {"moments", "cross-products", "replicates", "depths", "newton", "subset", "screen"}
    expected = [job() for job in jobs]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Deaths are many here, and Dask would give up on a task, or on a nanny.
    patient = {"scheduler.allowed-failures": 10, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{key}": value for key, value in patient.items()}),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(killer(stages, tmp_path))
        for job, result in zip(jobs, expected, strict=True):
            assert_same(job(client=client), result)
    assert {file.name for file in tmp_path.iterdir()} == stages


class Stages:
    """Notes the stages that really run, and interrupts once `limit` of them have."""

    def __init__(self, monkeypatch):
        self.ran, self.limit, execute = [], None, Runner.execute

        def noting(runner, plan, *arguments):
            if len(self.ran) == self.limit:
                raise KeyboardInterrupt
            self.ran += [plan.stage] * (plan.stage != "digest")
            return execute(runner, plan, *arguments)

        monkeypatch.setattr(Runner, "execute", noting)

    def of(self, job, limit=None, **options):
        self.ran, self.limit = [], limit
        return job(n_resamples=100, **options), self.ran


def factors():
    return frame().assign(soil=lambda rows: np.where(rows["x5"] > 0, "clay", "sand"))


RESUMABLE = {
    "formula": lambda **o: de.select(
        "y ~ . + bs(x0, df=4) - x0", dd.from_pandas(factors(), 3), **o
    ),
    "mixed": lambda **o: de.select("y ~ . + (1 | g)", grouped(), **o),
    "blb": lambda **o: de.select_arrays(*binary(3000), family="binomial", bootstrap="blb", **o),
    "refit": lambda **o: de.select_arrays(*arrays(2000, 4), refit=True, **o),
    "wide": lambda **o: de.select_arrays(*arrays(100, 2100), screen="sis", **o),
}


@pytest.mark.parametrize("name", RESUMABLE)
def test_a_run_resumes_after_any_stage(tmp_path, monkeypatch, name):
    stages, job = Stages(monkeypatch), RESUMABLE[name]
    expected, whole = stages.of(job)
    for finished in range(1, len(whole)):
        with pytest.raises(KeyboardInterrupt):
            stages.of(job, finished, checkpoint=tmp_path / str(finished))
        result, ran = stages.of(job, checkpoint=tmp_path / str(finished))
        assert_same(result, expected, 1e-12)
        # Subsets stay on the workers, so they alone are gathered again.
        assert [stage for stage in ran if stage != "subsets"] == whole[finished:]
    assert not stages.of(job, checkpoint=tmp_path / "1")[1]


def test_a_killed_driver_resumes_without_redoing_finished_stages(tmp_path):
    frame().to_csv(rows := tmp_path / "rows.csv", index=False)
    script = f"""
import os, signal, dask_evalue as de, dask_evalue.procedure.depths as depths
depths.evaluate = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
de.select("y ~ .", {str(rows)!r}, checkpoint={str(tmp_path / "run")!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    finished = {file: file.stat().st_mtime_ns for file in (tmp_path / "run").glob("*.npz")}
    assert any("replicates" in file.name for file in finished)
    assert_same(de.select("y ~ .", rows, checkpoint=tmp_path / "run"), de.select("y ~ .", rows))
    assert finished == {file: file.stat().st_mtime_ns for file in finished}


def test_a_checkpoint_from_another_run_is_refused(tmp_path):
    data, path = frame(), tmp_path / "run"
    de.select("y ~ .", data, checkpoint=path)
    with pytest.raises(ValueError, match="other 'tau'"):
        de.select("y ~ .", data, checkpoint=path, tau=3)
    with pytest.raises(ValueError, match="other 'formula'"):
        de.select("y ~ 0 + .", data, checkpoint=path)
    data.loc[200, "x4"] += 1e-9
    with pytest.raises(ValueError, match="other 'data'"):
        de.select("y ~ .", data, checkpoint=path)
    with pytest.raises(FileExistsError, match="holds something else"):
        de.select("y ~ .", data, checkpoint=tmp_path)


def test_select_each_resumes_from_its_finished_blocks(tmp_path):
    archive, path = simulate_archive(6, 200).chunk(station=2), tmp_path / "run"
    formula = "temperature ~ wind + nao"

    def maps():
        with dask.config.set({"evalue.block-size": "10kB"}):  # two stations
            return de.select_each(formula, archive, by="station", checkpoint=path)

    maps().isel(station=[0]).compute()
    (finished,) = path.glob("cells-*")
    written = finished.stat().st_mtime_ns
    expected = de.select_each(formula, archive, by="station")
    xr.testing.assert_identical(maps().compute(), expected.compute())
    assert finished.stat().st_mtime_ns == written and len(list(path.glob("cells-*"))) == 3


def test_rolling_validation_resumes(tmp_path, monkeypatch):
    def job(**options):
        rows = frame().assign(year=np.arange(400) // 100)
        return de.rolling_validation("y ~ .", rows, over="year", window=2, **options)

    stages = Stages(monkeypatch)
    expected, whole = stages.of(job)
    with pytest.raises(KeyboardInterrupt):
        stages.of(job, len(whole) - 2, checkpoint=tmp_path / "run")
    resumed, ran = stages.of(job, checkpoint=tmp_path / "run")
    assert ran == whole[-2:]
    pd.testing.assert_frame_equal(resumed.predictions, expected.predictions)
