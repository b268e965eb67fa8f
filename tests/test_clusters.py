"""Where the command runs: job scripts, local clusters, running schedulers and signals."""

import json
import math
import os
import shlex
import signal
import stat
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import dask
import psutil
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

import dask_evalue as de
from dask_evalue.cli import clusters, command, signals
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import batch, network, units
from dask_evalue.cli.clusters.jobs import import_jobqueue

DEPLOY = Path(__file__).parents[1] / "deploy"
JOB = ["--cores", "4", "--memory", "8GB"]
AWKWARD = "it's $(touch made); `touch made` & more"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rows.csv").write_text("y,x\n1,2\n")
    import_jobqueue("slurm")  # its defaults must not be undone with a test's own settings
    return tmp_path


@pytest.fixture
def idle_scheduler():
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


def select(*flags):
    return CliRunner().invoke(command, ["select", "rows.csv", "y ~ x", *flags])


def script(system, *flags):
    run = select("--cluster", system, "--dry-run", *flags)
    assert run.exit_code == 0, run.output
    return run.stdout


def worker_flag(text, name):
    words = shlex.split(text.splitlines()[-1])[::-1]
    return words[words.index(name) - 1]


@pytest.mark.parametrize(
    ("system", "walltime", "directives"),
    [
        ("slurm", "02:00:00", ["#SBATCH -p long", "#SBATCH -A rain", "#SBATCH -t 02:00:00"]),
        ("pbs", "02:00:00", ["#PBS -q long", "#PBS -A rain", "#PBS -l walltime=02:00:00"]),
        ("sge", "02:00:00", ["#$ -q long", "#$ -P rain", "#$ -l h_rt=02:00:00"]),
        ("lsf", "02:00", ["#BSUB -q long", '#BSUB -P "rain"', "#BSUB -W 02:00"]),
    ],
)
def test_dry_run_prints_the_job_script(system, walltime, directives, folder):
    text = script(system, *JOB, "--queue", "long", "--account", "rain", "--walltime", walltime)
    assert set(directives) <= set(text.splitlines())
    assert "tls://" in text
    assert worker_flag(text, "--lifetime") == "6600s"
    assert worker_flag(text, "--dashboard-address") == "127.0.0.1:0"
    assert [path.name for path in folder.iterdir()] == ["rows.csv"]


def test_tls_can_be_turned_off_or_use_the_sites_certificates():
    assert "tls" not in script("slurm", *JOB, "--no-tls").partition("dask_worker")[2]
    site = {"ca-file": "/site/ca.pem", "worker.cert": "/site/w.pem", "worker.key": "/site/w.key"}
    with dask.config.set({f"distributed.comm.tls.{key}": path for key, path in site.items()}):
        assert worker_flag(script("slurm", *JOB), "--tls-key") == "/site/w.key"


def test_workers_listen_on_one_address():
    assert worker_flag(script("slurm", *JOB), "--host") == "$(hostname)"
    named = script("slurm", *JOB, "--interface", "lo")
    assert worker_flag(named, "--interface") == "lo"
    assert "--host" not in named


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_flags_override_the_site_configuration(system):
    site = dask.config.collect([DEPLOY / f"{system}.yaml"], env={})["jobqueue"][system]
    assert site.keys() <= dask.config.get(f"jobqueue.{system}").keys()
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in site.items()}):
        assert worker_flag(script(system), "--nthreads") == "4"
        assert worker_flag(script(system, "--cores", "2"), "--nthreads") == "1"


def test_the_sites_own_lifetime_is_kept():
    with dask.config.set({"jobqueue.slurm.worker-extra-args": ["--lifetime", "5m"]}):
        assert worker_flag(script("slurm", *JOB), "--lifetime") == "300s"
        assert worker_flag(script("slurm", *JOB, "--lifetime", "1m"), "--lifetime") == "60s"


def test_shell_characters_stay_text_in_the_job_script(folder):
    Path(AWKWARD).mkdir()
    names = ["--job-name", "--local-directory", "--log-directory", "--shared-temp-directory"]
    with dask.config.set({"jobqueue.slurm.python": r"printf '%s\n'"}):
        text = script("slurm", *JOB, *(f"{name}={AWKWARD}" for name in names))
    words = subprocess.check_output(["bash", "-c", text], text=True).splitlines()
    assert words[words.index("--local-directory") + 1] == AWKWARD
    assert Path(words[words.index("--tls-key") + 1]).parents[1] == folder / AWKWARD
    assert f"#SBATCH -J {shlex.quote(AWKWARD)}" in text
    assert {path.name for path in folder.iterdir()} == {"rows.csv", AWKWARD}


@pytest.mark.parametrize(
    ("system", "walltime", "seconds"),
    [
        ("slurm", "30", 1_800),
        ("slurm", "1:30", 90),
        ("slurm", "1-12", 129_600),
        ("slurm", "2-00:30:15", 174_615),
        ("slurm", "UNLIMITED", math.inf),
        ("pbs", "30", 30),
        ("sge", "1:30:00", 5_400),
        ("lsf", "1:30", 5_400),
    ],
)
def test_walltimes_are_read_as_each_system_reads_them(system, walltime, seconds):
    assert units.walltime_seconds(walltime, system) == seconds


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--queue", "long"], "--queue does not apply"),
        (["--dry-run"], "--dry-run does not apply"),
        (["--workers", "2", "--no-tls"], "--no-tls does not apply"),
        (["--workers", "2", "--cluster", "slurm"], "use --jobs"),
        (["--workers", "2", "--scheduler", "file.json"], "different places"),
        (["--workers", "2", "--memory", "4"], "such as 4GB"),
        (["--cluster", "srun", "--jobs", "2"], "--jobs does not apply"),
        (["--cluster", "srun"], "not a job step"),
        (["--cluster", "slurm", "--cores", "2"], "jobqueue.slurm.memory"),
        (["--cluster", "slurm", *JOB, "--processes", "5"], "needs a core"),
        (["--cluster", "slurm", *JOB, "--walltime", "1h"], "01:30:00"),
        (["--cluster", "slurm", *JOB, "--lifetime", "1h"], "before their walltime"),
        (["--cluster", "slurm", *JOB, "--worker-timeout", "soon"], "positive time"),
        (["--cluster", "slurm", *JOB, "--queue", "a\nb"], "line breaks"),
        (["--cluster", "slurm", *JOB, "--shared-temp-directory", "absent"], "writable folder"),
        (["--cluster", "pbs", *JOB, "--interface", "lo"], "qsub, which is not on the PATH"),
        (["--scheduler", "absent.json", "--worker-timeout", "0.1s"], "No file 'absent.json'"),
        (["--scheduler", "rows.csv"], "holds no scheduler address"),
    ],
)
def test_refusals_name_the_way_out(flags, message, folder, monkeypatch):
    monkeypatch.setenv("PATH", str(folder))  # so that nothing can be submitted
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    run = select(*flags)
    assert run.exit_code in (1, 2)
    assert message in run.stderr
    assert [path.name for path in folder.iterdir()] == ["rows.csv"]


def test_a_missing_extra_gives_a_one_line_hint(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    run = select("--cluster", "slurm", *JOB)
    (line,) = run.stderr.splitlines()
    assert run.exit_code == 1
    assert "pip install '.[hpc]'" in line


def test_the_key_is_private(folder):
    network.write_key(folder / "key.pem")
    assert stat.S_IMODE((folder / "key.pem").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("site", "flag", "host"),
    [
        ({"interface": "lo"}, None, "127.0.0.1"),
        ({"interface": "lo", "scheduler-options": {"host": "127.0.0.2"}}, None, "127.0.0.2"),
        ({"scheduler-options": {"host": "127.0.0.2"}}, "lo", "127.0.0.1"),
        ({"scheduler-options": {"interface": "absent"}}, "lo", "127.0.0.1"),
    ],
)
def test_the_scheduler_listens_where_the_flag_says_or_else_the_site(site, flag, host):
    placement = Placement(cluster="slurm", cores=1, memory="1GB", interface=flag)
    settings = {f"jobqueue.slurm.{key}": value for key, value in site.items()}
    with dask.config.set(settings), ExitStack() as cleanup:
        batch.batch_client(placement, cleanup)  # not entered, so no job is submitted
        assert Client.current().scheduler.address.startswith(f"tls://{host}:")


def test_a_local_cluster_stays_on_loopback_and_is_gone_afterwards():
    with clusters.connect(Placement(workers=2, threads=1, memory="1GB")) as client:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        listening = {
            connection.laddr.ip
            for process in [psutil.Process(), *workers]
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        }
    assert len(workers) == 2
    assert listening == {"127.0.0.1"}
    assert not any(worker.is_running() for worker in workers)


def test_a_running_scheduler_is_used_and_left_running(client):
    address = client.scheduler.address
    Path("scheduler.json").write_text(json.dumps({"address": address}))
    for scheduler in (address, "scheduler.json"):
        with clusters.connect(Placement(scheduler=scheduler)) as second:
            assert second.nthreads() == client.nthreads()
    assert client.submit(sum, [1, 2]).result() == 3


def test_the_wait_for_workers_has_a_timeout(idle_scheduler):
    run = select("--scheduler", idle_scheduler.scheduler_address, "--worker-timeout", "1s")
    assert run.exit_code == 1
    assert "no worker for 1 s" in run.stderr


def test_a_run_that_loses_every_worker_ends(idle_scheduler):
    idle_scheduler.scale(1)
    idle_scheduler.wait_for_workers(1, timeout=60)
    placement = Placement(scheduler=idle_scheduler.scheduler_address, worker_timeout="1s")
    with pytest.raises(TimeoutError, match="no worker"), clusters.connect(placement) as client:
        idle_scheduler.scale(0)
        client.submit(abs, -1, resources={"never": 1}).result()


def test_a_run_that_loses_its_scheduler_says_so(idle_scheduler):
    idle_scheduler.scale(1)
    placement = Placement(scheduler=idle_scheduler.scheduler_address)
    with pytest.raises(ConnectionError, match="went away"), clusters.connect(placement) as client:
        waiting = client.submit(abs, -1, resources={"never": 1})
        idle_scheduler.close()
        waiting.result()


def test_a_signal_waits_for_the_clean_up():
    steps = []
    with pytest.raises(signals.Stopped) as stop, signals.raised(), signals.deferred():
        signal.raise_signal(signal.SIGTERM)
        steps.append("cleaned up")
    assert steps == ["cleaned up"]
    assert stop.value.exit_status == 143


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)],
    ids=["Ctrl-C in a terminal", "kill"],
)
@pytest.mark.slow
def test_a_signal_stops_the_workers_and_sets_the_status(send, number):
    Path("rows.csv").write_text("y,x\n" + "".join(f"{i % 7},{i}\n" for i in range(100_000)))
    arguments = ["select", "rows.csv", "y ~ x", "--workers", "1", "--out", "result.zarr"]
    slow = ["--bootstrap", "gamma", "--n-resamples", "50000"]
    executable = Path(sys.executable).with_name("dask-evalue")
    with psutil.Popen(
        [executable, *arguments, *slow], stderr=subprocess.PIPE, text=True, process_group=0
    ) as run:
        while run.poll() is None and len(children := run.children()) < 2:
            time.sleep(0.05)  # for a worker, and the resource tracker of multiprocessing
        send(run.pid, number)
        _, stderr = run.communicate(timeout=60)
    assert run.returncode == 128 + number
    assert stderr == f"Stopped by {number.name}.\n"
    assert not Path("result.zarr").exists()
    assert all(map(has_ended, children))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE or not psutil.wait_procs([process], 5)[1]
    except psutil.NoSuchProcess:
        return True


def test_grid_engine_is_asked_for_cores_and_memory_unless_the_site_has():
    placement = Placement(cluster="sge", cores=8, memory="16GiB")
    assert {"#$ -pe smp 8", "#$ -l mem_free=2048M"} <= set(clusters.dry_run(placement).splitlines())
    site = {"job-extra-directives": ["-pe shared 8"], "resource-spec": "h_vmem=3G"}
    with dask.config.set({f"jobqueue.sge.{key}": value for key, value in site.items()}):
        script = clusters.dry_run(placement)
    assert "-pe shared 8" in script and "smp" not in script and "mem_free" not in script


@pytest.mark.parametrize(("system", "program"), [("lsf", "bsub"), ("pbs", "qsub")])
def test_a_refusal_reaches_python_with_its_reason(system, program, folder, monkeypatch):
    (fake := folder / program).write_text("#!/bin/sh\necho 'Project 7 is out of time' >&2; exit 1")
    fake.chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=":")
    with (
        dask.config.set({"jobqueue.lsf.use-stdin": True}),
        pytest.raises(ChildProcessError, match="Project 7 is out of time"),
        de.batch_cluster(system, cores=1, memory="1GB", interface="lo"),
    ):
        pass
    assert not list(folder.glob(".dask-evalue-*"))


def test_errors_in_python_name_keywords_and_not_flags():
    with pytest.raises(ValueError, match="Give cores=8"), de.batch_cluster("slurm"):
        pass
