"""The flags that say where the work runs, and which of them go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import click

from dask_evalue.cli.flags import COUNT, Section, flag, spelled

BATCH_SYSTEMS = ("slurm", "pbs", "sge", "lsf")

WHERE = Section(
    "Where to run (threads unless told)",
    flag("--workers", "Start a local cluster of N processes, on loopback.", **COUNT),
    flag("--scheduler", "Use a running scheduler.", metavar="ADDRESS|FILE"),
    flag(
        "--cluster",
        "Submit worker jobs to a batch system. With srun, use the tasks of the Slurm job step "
        "that runs this command.",
        type=click.Choice([*BATCH_SYSTEMS, "srun"]),
    ),
    flag("--threads", "Threads in all, or in each of --workers.", **COUNT),
    flag("--memory", "Memory of each of --workers, or of each job, such as 4GB.", metavar="SIZE"),
    flag("--worker-timeout", "Give up after this long with no worker [10m].", metavar="TIME"),
)
JOBS = Section(
    "Worker jobs (with --cluster; Dask's jobqueue configuration gives the rest)",
    flag("--jobs", "Worker jobs to keep running [1].", **COUNT),
    flag("--cores", "Cores of each job.", **COUNT),
    flag("--processes", "Worker processes in each job.", **COUNT),
    flag("--walltime", "Time limit of each job, as the batch system writes it.", metavar="LIMIT"),
    flag("--lifetime", "When a worker retires [shortly before the walltime].", metavar="TIME"),
    flag("--queue", "Queue or partition.", metavar="NAME"),
    flag("--account", "Account or project to charge.", metavar="NAME"),
    flag("--job-name", "Name of the jobs in the queue.", metavar="NAME"),
    flag("--interface", "Network interface between the nodes, such as ib0.", metavar="NAME"),
    flag("--log-directory", "Where the jobs' logs go.", metavar="PATH"),
    flag("--local-directory", "Scratch space on each node.", metavar="PATH"),
    flag("--shared-temp-directory", "Where every node can read the TLS key [.].", metavar="PATH"),
    flag("--tls/--no-tls", "Encrypt and authenticate between nodes [on]."),
    flag("--dry-run", "Print the job script and submit nothing.", is_flag=True),
)

_APPLICABLE = {
    "threads": {"threads"},
    "--workers": {"workers", "threads", "memory"},
    "--scheduler": {"scheduler", "worker_timeout"},
    "--cluster srun": {
        "cluster",
        "worker_timeout",
        "interface",
        "local_directory",
        "shared_temp_directory",
        "tls",
    },
    **{
        f"--cluster {system}": {"cluster", "memory", "worker_timeout"}
        | {str(flag.name) for flag in JOBS.flags}
        for system in BATCH_SYSTEMS
    },
}


@dataclass(frozen=True)
class Placement:
    """Where the work runs. A field that is None is left to Dask's configuration."""

    workers: int | None = None
    scheduler: str | None = None
    cluster: str | None = None
    threads: int | None = None
    memory: str | None = None
    worker_timeout: str = "10m"
    jobs: int = 1
    cores: int | None = None
    processes: int | None = None
    walltime: str | None = None
    lifetime: str | None = None
    queue: str | None = None
    account: str | None = None
    job_name: str | None = None
    interface: str | None = None
    log_directory: str | None = None
    local_directory: str | None = None
    shared_temp_directory: str | None = None
    tls: bool = True
    dry_run: bool = False
    verbose: bool = False

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any]) -> "Placement":
        given = WHERE.given(flags) | JOBS.given(flags)
        place = _place(given)
        for name in given:
            if name not in _APPLICABLE[place]:
                raise click.UsageError(_does_not_apply(name, place))
        if given.get("tls") is False and "shared_temp_directory" in given:
            raise click.UsageError(
                "--shared-temp-directory holds the TLS key, and --no-tls makes none. Drop one."
            )
        return cls(**given, verbose=bool(flags["verbose"]))

    def configured(self, key: str) -> Any:
        """The batch system's value in Dask's jobqueue configuration."""
        import dask.config  # here, so that --help is instant

        system = "slurm" if self.cluster == "srun" else self.cluster
        return dask.config.get(f"jobqueue.{system}.{key}", None)

    def setting(self, name: str) -> Any:
        return getattr(self, name) or self.configured(name)


def _place(given: Mapping[str, Any]) -> str:
    if "cluster" in given:
        return f"--cluster {given['cluster']}"
    return next((spelled(name) for name in ("scheduler", "workers") if name in given), "threads")


def _does_not_apply(name: str, place: str) -> str:
    if name in ("workers", "scheduler"):
        hint = " To size a batch cluster, use --jobs." if "jobs" in _APPLICABLE[place] else ""
        return f"{spelled(name)} and {place} are different places to run. Give one of them.{hint}"
    homes = ", ".join(home for home, names in _APPLICABLE.items() if name in names)
    written = "--tls/--no-tls" if name == "tls" else spelled(name)
    return f"{written} does not apply to a run with {place}. Drop it, or run with one of: {homes}."
