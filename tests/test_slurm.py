"""The jobs of deploy/, on the one-node Slurm that deploy/one-node-slurm.sh starts."""

import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from waiting import until

import dask_evalue as de
from dask_evalue.cli import clusters
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.demo import FORMULA, TRUTH, simulate_archive

DEPLOY = Path(__file__).parents[1] / "deploy"
SMALL_JOB = ["--cores", "1", "--memory", "2GB", "--interface", "lo", "--worker-timeout", "90s"]

# The first worker to finish a task stops there, so that a test can act in mid-run.
HOLD = """
import json, os, time
from distributed import WorkerPlugin

class Hold(WorkerPlugin):
    def setup(self, worker):
        self.facts = {"job": os.environ["SLURM_JOB_ID"], "address": worker.address}

    def transition(self, key, start, finish, **details):
        if finish == "memory" and not os.path.exists("held.json"):
            with open(f"{os.getpid()}.json", "w") as file:
                json.dump(self.facts | {"pid": os.getpid()}, file)
            os.replace(file.name, "held.json")
            time.sleep(90)

async def dask_setup(worker):
    await worker.plugin_add(plugin=Hold(), name="hold")
"""


def output(*command):
    return subprocess.check_output(command, text=True).strip()


def queue():
    """The ids of the jobs that were submitted from this test's folder."""
    jobs = [line.partition(" ") for line in output("squeue", "-h", "-o", "%i %Z").splitlines()]
    return [job for job, _, folder in jobs if folder == os.getcwd()]


@pytest.fixture(scope="module", autouse=True)
def slurm():
    """Only ever a private one: on a login node, these tests must not spend an allocation."""
    if os.geteuid() or not (shutil.which("slurmctld") and shutil.which("munged")):
        pytest.skip("needs root, and Debian's slurm-wlm and munge")
    script = "bash", DEPLOY / "one-node-slurm.sh"
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        try:
            patch.setenv("SLURM_CONF", output(*script, "start", folder))
            yield
        finally:
            output(*script, "stop", folder)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "stations.zarr"
    simulate_archive(40, 200).chunk(station=10).to_zarr(path, consolidated=False)
    return path


@pytest.fixture(scope="module")
def local(store):
    return de.select(FORMULA, store)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "it's a $(folder); really"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("DASK_CONFIG", str(DEPLOY / "slurm.yaml"))
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__PROCESSES", "1")
    yield folder
    for job in queue():
        output("scancel", job)


@pytest.fixture
def held_worker(tmp_path, monkeypatch):
    """Waits until a worker is held in mid-run, and gives its job, address and pid."""
    (tmp_path / "hold.py").write_text(HOLD)
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(tmp_path / "hold.py")]))
    held = Path("held.json")
    return lambda: until(held.exists) and json.loads(held.read_text())


def sbatch(script, *arguments):
    return output("sbatch", "--parsable", "--output=log", DEPLOY / script, "select", *arguments)


def exit_code(job):
    """Wait for a job to end, and check that it left neither a job nor a key behind."""
    until(lambda: job not in queue())
    assert queue() == []
    assert list(Path().glob(".dask-evalue-*")) == []
    fields = output("scontrol", "show", "job", job).split()
    return next(field for field in fields if field.startswith("ExitCode=")).partition("=")[2]


def assert_equals_local(local):
    result = de.load("result.zarr")
    assert (
        result.selected == local.selected and set(local.selected) <= set(TRUTH) and local.selected
    )
    np.testing.assert_allclose(result.table["evalue"], local.table["evalue"], atol=1e-8, rtol=0)
    np.testing.assert_allclose(result.coef, local.coef, rtol=1e-8)


def test_the_driver_job_outlives_a_cancelled_worker_job(store, local, held_worker):
    job = sbatch("driver.sbatch", store, FORMULA, *SMALL_JOB, "--out", "result.zarr")
    worker = held_worker()
    (key,) = Path().glob(".dask-evalue-*/key.pem")
    assert worker["address"].startswith("tls://127.0.0.1:")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    output("scancel", worker["job"])

    assert exit_code(job) == "0:0", Path("log").read_text()
    assert f"Worker job {worker['job']} ended early." in Path("log").read_text()
    assert_equals_local(local)


@pytest.mark.slow
def test_the_single_allocation_equals_the_local_run(store, local):
    job = sbatch("allocation.sbatch", store, FORMULA, "--interface", "lo", "--out", "result.zarr")
    assert exit_code(job) == "0:0", Path("log").read_text()
    assert Path("log").read_text().strip() == local.summary().strip()
    assert_equals_local(local)


@pytest.mark.slow
def test_the_single_allocation_outlives_a_killed_worker(store, local, held_worker):
    job = sbatch("allocation.sbatch", store, FORMULA, "--interface", "lo", "--out", "result.zarr")
    os.kill(held_worker()["pid"], signal.SIGKILL)
    assert exit_code(job) != "0:0"  # Slurm reports the dead task
    assert_equals_local(local)


@pytest.mark.slow
def test_the_single_allocation_fails_when_the_selection_does(store):
    job = sbatch("allocation.sbatch", store, "temperature ~ absent", "--interface", "lo")
    assert exit_code(job) == "1:0"
    assert "absent" in Path("log").read_text()
    assert "Traceback" not in Path("log").read_text()


@pytest.mark.slow
def test_cancelling_the_driver_job_cancels_its_workers(store, held_worker):
    job = sbatch("driver.sbatch", store, FORMULA, *SMALL_JOB, "--out", "result.zarr")
    held_worker()
    output("scancel", job)
    assert exit_code(job) != "0:0"
    assert "Stopped by SIGTERM." in Path("log").read_text()
    assert not Path("result.zarr").exists()


@pytest.mark.slow
def test_ctrl_c_empties_the_queue(store, held_worker):
    flags = ["--cluster", "slurm", "--cores", "1", "--memory", "20GB", "--jobs", "2"]
    command = ["dask-evalue", "select", store, FORMULA, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            listening = {
                connection.laddr.ip
                for pid in (run.pid, held_worker()["pid"])
                for connection in psutil.Process(pid).net_connections()
                if connection.status == psutil.CONN_LISTEN
            }
            jobs = queue()  # the node has memory for one, so the other is waiting
        finally:
            run.send_signal(signal.SIGINT)
        _, stderr = run.communicate(timeout=60)
    assert listening == {"127.0.0.1"}
    assert len(jobs) == 2
    assert run.returncode == 130
    assert stderr.splitlines()[2:] == ["Stopped by SIGINT."]
    assert queue() == []
    assert list(Path().glob(".dask-evalue-*")) == []


@pytest.mark.slow
def test_a_retiring_worker_is_replaced():
    placement = Placement(cluster="slurm", cores=1, memory="2GB", interface="lo", lifetime="4s")
    with clusters.connect(placement) as client:
        first = set(client.nthreads())
        until(lambda: (now := set(client.nthreads())) and not now & first)
        assert client.submit(sum, [1, 2]).result() == 3
    assert queue() == []


@pytest.mark.parametrize(
    ("flags", "python", "message"),
    [
        (["--queue", "absent"], sys.executable, "sbatch refused a worker job"),
        (["--cores", "64", "--worker-timeout", "1s"], sys.executable, "no worker for 1 s"),
        ([], "false", "3 worker jobs in a row ended"),
    ],
    ids=["refused", "never starts", "fails at once"],
)
@pytest.mark.slow
def test_jobs_that_give_no_worker_are_an_error(store, flags, python, message, monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__PYTHON", shutil.which(python))
    command = ["dask-evalue", "select", store, FORMULA, "--cluster", "slurm", *SMALL_JOB, *flags]
    run = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert run.returncode == 1
    assert message in run.stderr.splitlines()[-1]
    assert queue() == []
