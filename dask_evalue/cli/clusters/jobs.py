"""The worker job: flags over Dask's jobqueue configuration, turned into a dask-jobqueue `Job`."""

import importlib
import math
import re
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Any

import dask.config
from distributed import Security

from dask_evalue.cli import signals
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.clusters import units
from dask_evalue.cli.clusters.network import PRIVATE_DASHBOARD
from dask_evalue.cli.flags import spelled
from dask_evalue.errors import require


def import_jobqueue(system: str) -> ModuleType:
    # The import installs a handler that makes Ctrl-C exit with status 0. This puts ours back.
    with signals.deferred():
        require("dask_jobqueue", "hpc")
    return importlib.import_module(f"dask_jobqueue.{system}")


def template(placement: Placement) -> Callable[[str, Security | None, str], Any]:
    """Check the flags, and give a maker of jobs from a scheduler's address, its keys and a name."""
    system = str(placement.cluster)
    job_class = getattr(import_jobqueue(system), f"{system.upper()}Job")
    arguments = ["--dashboard-address", PRIVATE_DASHBOARD, "--no-dashboard"]
    addressed = {"--host", "--interface", "--listen-address"}.intersection(_site_words(placement))
    if not (addressed or placement.setting("interface")):
        arguments += ["--host", '"$(hostname)"']  # or the worker listens on every interface
    site = placement.configured("worker-extra-args") or []
    if math.isfinite(seconds := lifetime(placement)):
        # Workers that leave at different times can hand their results to one another.
        stagger = min(seconds / 20, units.MINUTE)
        site = ["--lifetime-stagger", f"{stagger:g}s", *site, "--lifetime", f"{seconds:.0f}s"]
    options = _resources(placement) | _names(placement)
    if system == "sge":
        options |= _grid_engine(placement, options["cores"], options["memory"])

    def make_job(scheduler: str, security: Security | None, name: str) -> Any:
        # Given `security`, dask-jobqueue would write these paths into the script unquoted.
        files = security.get_tls_config_for_role("worker") if security else {}
        parts = filter(files.get, ("ca_file", "cert", "key"))
        tls = [shlex.join([spelled(f"tls_{part}"), files[part]]) for part in parts]
        return job_class(scheduler, name, worker_extra_args=arguments + site + tls, **options)

    return make_job


def lifetime(placement: Placement) -> float:
    """Seconds after which a worker retires."""
    walltime = str(placement.setting("walltime") or "UNLIMITED")
    limit = units.walltime_seconds(walltime, str(placement.cluster))
    site = dict(pairwise(_site_words(placement))).get("--lifetime")
    asked = placement.lifetime or site or dask.config.get("distributed.worker.lifetime.duration")
    if asked is None:
        # The margin covers starting Python and handing results over.
        return max(limit - min(max(limit / 10, units.MINUTE), 10 * units.MINUTE), limit / 2)
    if (seconds := units.seconds(asked, "--lifetime")) >= limit:
        raise ValueError(
            f"Workers must retire before their walltime of {walltime}, and their lifetime is "
            f"{asked}. Shorten --lifetime or lengthen --walltime."
        )
    return seconds


def _site_words(placement: Placement) -> list[str]:
    arguments = placement.configured("worker-extra-args") or []
    return " ".join(map(str, arguments)).replace("=", " ").split()


def _resources(placement: Placement) -> dict[str, Any]:
    found = {name: placement.setting(name) for name in ("cores", "memory", "processes", "walltime")}
    for name, example in (("cores", "8"), ("memory", "16GB")):
        if found[name] is None:
            raise ValueError(
                f"A worker job needs its {name}. Give --{name} {example}, "
                f"or set jobqueue.{placement.cluster}.{name} in Dask's configuration."
            )
    units.n_bytes(found["memory"], "--memory")
    if (found["processes"] or 1) > found["cores"]:
        raise ValueError(
            f"Each worker process needs a core, and a job has {found['processes']} processes on "
            f"{found['cores']}. Lower --processes or raise --cores."
        )
    return found


def _grid_engine(placement: Placement, cores: int, memory: str) -> dict[str, Any]:
    """dask-jobqueue asks it for neither cores nor memory. Whatever the site asks for is kept."""
    directives = list(placement.configured("job-extra-directives") or [])
    resources = placement.configured("resource-spec") or ""
    said = " ".join([*directives, resources])
    if cores > 1 and "-pe" not in said.split():
        directives.append(f"-pe {placement.configured('parallel-environment') or 'smp'} {cores}")
    if not re.search(r"(mem\w*|virtual_free|h_rss|h_data)=", said):
        each = math.ceil(units.n_bytes(memory, "--memory") / cores / 2**20)  # it counts by slot
        name = placement.configured("memory-resource") or "mem_free"
        resources = ",".join(filter(None, [resources, f"{name}={each}M"]))
    if "-S" not in said.split():  # a queue's own shell may be csh
        directives.append("-S /bin/bash")
    return {"resource_spec": resources or None, "job_extra_directives": directives}


def _names(placement: Placement) -> dict[str, Any]:
    """Text from flags is quoted. The site's own is not, since it may hold $TMPDIR."""
    names: dict[str, Any] = {
        "python": placement.configured("python") or shlex.quote(sys.executable)
    }
    for name in ("queue", "account", "job_name", "interface", "local_directory", "log_directory"):
        if (text := getattr(placement, name)) is None:
            continue
        if not text.isprintable() or set(text) & set('"\\'):
            raise ValueError(
                f"A job script cannot hold line breaks, double quotes or backslashes, and "
                f"{spelled(name)} is {text!r}. Leave them out."
            )
        if name == "account" and placement.cluster in ("sge", "lsf"):
            # For LSF, dask-jobqueue adds quotes itself.
            names["project"] = text if placement.cluster == "lsf" else shlex.quote(text)
        else:
            names[name] = _QuotedPath(text) if name == "log_directory" else shlex.quote(text)
    return names


@dataclass(frozen=True)
class _QuotedPath:
    """dask-jobqueue both creates the log folder and writes its name into the script."""

    path: str

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return shlex.quote(self.path)
