"""Slurm on three nodes, and Grid Engine. Each is started here, in network namespaces of its own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from waiting import until
from weather import archive

import dask_evalue as de

DEPLOY = Path(__file__).parents[1] / "deploy"
FORMULA = "y ~ true + index + field"
WORKERS = ["--jobs=2", "--cores=2", "--processes=1", "--memory=3GB", "--interface=fabric"]

# The first worker to finish a task of the last pass waits there, until the file `go` exists.
HOLD = """
import json, os, socket, time
from distributed import WorkerPlugin

class Hold(WorkerPlugin):
    def setup(self, worker):
        with open(f"worker-{socket.gethostname()}-{os.getpid()}", "w") as file:
            file.write(worker.address)

    def transition(self, key, start, finish, **details):
        if finish == "memory" and "dependence" in str(key) and not os.path.islink("held"):
            os.symlink(socket.gethostname(), "held")
            while not os.path.exists("go"):
                time.sleep(0.1)

async def dask_setup(worker):
    await worker.plugin_add(plugin=Hold(), name="hold")
"""


class Bed:
    def __init__(self, script, folder):
        self.script, self.folder = DEPLOY / script, folder

    def do(self, action, *words, **how):
        command = ["bash", self.script, action, self.folder, *words]
        return subprocess.run(command, **{"capture_output": True, "text": True} | how)

    def run(self, *words):
        return self.do("on", "head", *words, timeout=170)

    def output(self, *words):
        return self.do("on", "head", *words, check=True).stdout.strip()


@contextmanager
def started(script, *programs):
    path = f"{os.environ['PATH']}:/usr/sbin"
    if missing := [name for name in ("ip", *programs) if not shutil.which(name, path=path)]:
        pytest.skip(f"needs {', '.join(missing)}: see deploy/{script}")
    if os.geteuid() or subprocess.run(["unshare", "--net", "--mount", "true"]).returncode:
        pytest.skip("needs root, to make network namespaces")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        bed = Bed(script, Path(folder))
        try:  # a daemon would keep a pipe open
            failed = bed.do("start", capture_output=False, stdout=log, stderr=log).returncode
            log.seek(0)
            assert not failed, log.read()
            yield bed
        finally:
            bed.do("stop", check=True)
    assert not list(Path("/run/netns").glob(f"evalue-{_checksum(folder)}-*"))


def _checksum(text):
    return subprocess.check_output(["cksum"], input=f"{text}\n", text=True).split()[0]


@pytest.fixture
def slurm():
    with started("three-node-slurm.sh", "slurmctld", "munged", "nft") as bed:
        yield bed


@pytest.fixture(scope="module")
def grid_engine():
    with started("grid-engine.sh", "apt-get") as bed:
        yield bed


@pytest.fixture(autouse=True)
def local(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("DASK_EVALUE__BLOCK_SIZE", "60kB")
    monkeypatch.setenv("DASK_EVALUE__CACHE_SIZE", "0B")
    Path("hold.py").write_text(HOLD)
    archive().chunk(station=5).to_zarr("data.zarr", consolidated=False)
    return de.select(FORMULA + " + (1 | station)", "data.zarr")


@pytest.fixture
def held_node(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", repr([str(tmp_path / "hold.py")]))
    return lambda: until(Path("held").is_symlink) and os.readlink("held")


def sbatch(bed, script, *words, slurm=()):
    select = ["select", "data.zarr", FORMULA + " + (1 | station)", "--out=result.zarr"]
    return bed.output(
        "sbatch", "--parsable", "--output=log", *slurm, DEPLOY / script, *select, *words
    )


def assert_finishes(bed, job, local):
    until(lambda: job not in bed.output("squeue", "-h", "-o", "%i").split(), 170)
    assert "ExitCode=0:0" in bed.output("scontrol", "show", "job", job), Path("log").read_text()
    assert not bed.output("squeue", "-h", "--states=pending,running")
    assert_same(de.load("result.zarr").table["evalue"], local)


def assert_same(evalues, local):
    np.testing.assert_allclose(evalues, local.table["evalue"], atol=1e-8, rtol=0)


def test_one_allocation_spans_three_nodes(slurm, local, held_node):
    Path("go").touch()
    spread = ["--nodes=3", "--ntasks=4", "--distribution=cyclic"]
    assert_finishes(
        slurm, sbatch(slurm, "allocation.sbatch", "--interface=fabric", slurm=spread), local
    )
    addresses = {file.read_text().rpartition(":")[0] for file in Path().glob("worker-*")}
    assert len(addresses) == 2 and all(own.startswith("tls://10.77.0.") for own in addresses)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["none", "lost", "cut off briefly", "cut off and given up"])
def test_a_driver_job_outlives_a_node(slurm, local, held_node, fault):
    job, node = sbatch(slurm, "driver.sbatch", *WORKERS), held_node()
    until(lambda: len(list(Path().glob("worker-*"))) == 2)
    if fault != "none":
        slurm.do("lose" if fault == "lost" else "cut", node, check=True)
    Path("go").touch()
    if fault == "cut off briefly":
        subprocess.run(["sleep", "8"])
    elif fault == "cut off and given up":
        until(Path("result.zarr").exists, 150)
    if fault.startswith("cut"):
        slurm.do("mend", node, check=True)
    assert_finishes(slurm, job, local)
    assert {file.name.split("-")[1] for file in Path().glob("worker-*")} == {"node2", "node3"}


@pytest.mark.slow
def test_a_killed_driver_resumes(slurm, local, held_node, monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__DEATH_TIMEOUT", "10")
    job = sbatch(slurm, "driver.sbatch", *WORKERS, "--checkpoint=kept")
    held_node()
    slurm.output("scancel", "--signal=KILL", "--full", job)
    Path("go").touch()
    until(lambda: not slurm.output("squeue", "-h"))  # its workers leave by themselves
    finished = {file: file.stat().st_mtime_ns for file in Path("kept").glob("*.npz")}
    assert finished and not Path("result.zarr").exists()
    assert_finishes(slurm, sbatch(slurm, "driver.sbatch", *WORKERS, "--checkpoint=kept"), local)
    assert finished == {file: file.stat().st_mtime_ns for file in finished}


@pytest.mark.slow
@pytest.mark.parametrize("command", [["select"], ["each", "--by=station"]])
@pytest.mark.parametrize("fault", ["path", "version"])
def test_a_node_that_differs_is_named(slurm, fault, command, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(slurm.folder / "scratch"))
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__JOB_EXTRA_DIRECTIVES", "['--nodelist=node3']")
    for host in ("head", "node1", "node2", *["node3"] * (fault == "version")):
        shutil.copytree("data.zarr", slurm.folder / host / "scratch/data.zarr")
    if fault == "version":
        copy = slurm.folder / "node3/scratch/dask_evalue"
        shutil.copytree(Path(de.__file__).parent, copy, ignore=shutil.ignore_patterns("*.pyc"))
        (copy / "_version.py").write_text('__version__ = "0.0.1"')
    data = slurm.folder / "scratch/data.zarr"
    run = slurm.run("dask-evalue", *command, data, FORMULA, "--cluster=slurm", *WORKERS[1:])
    expected = "node3 has 0.0.1" if fault == "version" else "node3 cannot read"
    assert run.returncode == 1 and expected in run.stderr.splitlines()[-1], run.stderr
    assert not slurm.output("squeue", "-h")


FROM_PYTHON = f"""
import json, subprocess
import dask_evalue as de

with de.batch_cluster("sge", cores=2, processes=1, memory="2GiB", walltime="00:10:00") as client:
    result = de.select("{FORMULA} + (1 | station)", "data.zarr")
    job = subprocess.check_output(["qstat", "-r"], text=True)
    print(json.dumps([result.table["evalue"].tolist(), job, client.nthreads()]))
"""


def test_grid_engine_from_python(grid_engine, local):
    run = grid_engine.run(sys.executable, "-c", FROM_PYTHON)
    assert not run.returncode, run.stderr
    evalues, job, threads = json.loads(run.stdout)
    assert_same(evalues, local)
    assert "smp 2" in job and "mem_free=1024M" in job
    assert [(address[:6], count) for address, count in threads.items()] == [("tls://", 2)]
    assert not grid_engine.output("qstat") and not list(Path().glob(".dask-evalue-*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "reason"),
    [
        ("--queue=absent", 'unknown queue "absent"'),
        ("--log-directory=logs", "can't open output file"),
    ],
)
def test_grid_engines_refusals_have_their_reasons(grid_engine, flag, reason, monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__SGE__JOB_EXTRA_DIRECTIVES", "['-o /proc/none/log']")
    flags = ["--cluster=sge", "--cores=1", "--memory=1GB", flag]
    run = grid_engine.run("dask-evalue", "select", "data.zarr", FORMULA, *flags)
    assert run.returncode == 1 and reason in run.stderr.splitlines()[-1], run.stderr
    assert not grid_engine.output("qstat")
