"""The worker job: flags over Dask's jobqueue configuration, turned into a job script."""

import importlib
import math
import shlex
import sys
from dataclasses import dataclass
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

_ADDRESS_FLAGS = {"--host", "--interface", "--listen-address"}


def import_jobqueue(system: str) -> ModuleType:
    # The import installs a handler that makes Ctrl-C exit with status 0. This puts ours back.
    with signals.deferred():
        require("dask_jobqueue", "hpc")
    return importlib.import_module(f"dask_jobqueue.{system}")


class JobTemplate:
    """Makes dask-jobqueue jobs that differ only in their names."""

    def __init__(self, placement: Placement) -> None:
        self.system = str(placement.cluster)
        self._placement = placement
        self._job_class = getattr(import_jobqueue(self.system), f"{self.system.upper()}Job")
        self._site_arguments = [str(word) for word in self.configured("worker-extra-args") or []]
        self._site_words = " ".join(self._site_arguments).replace("=", " ").split()
        self.interface = placement.interface or self.configured("interface")
        self.lifetime = self._lifetime()
        self._options = self._resources() | self._names()

    def configured(self, key: str) -> Any:
        return dask.config.get(f"jobqueue.{self.system}.{key}", None)

    def job(self, scheduler: str, name: str, security: Security | None) -> Any:
        arguments = ["--dashboard-address", PRIVATE_DASHBOARD, "--no-dashboard"]
        if not self.interface and not _ADDRESS_FLAGS.intersection(self._site_words):
            arguments += ["--host", '"$(hostname)"']  # or the worker listens on every interface
        if math.isfinite(self.lifetime):
            # Workers that leave at different times can hand their results to one another.
            stagger = min(self.lifetime / 20, units.MINUTE)
            arguments += ["--lifetime-stagger", f"{stagger:g}s"]
        arguments += self._site_arguments
        if math.isfinite(self.lifetime):
            arguments += ["--lifetime", f"{self.lifetime:.0f}s"]
        if security:
            # dask-jobqueue would write these paths into the script unquoted.
            files = security.get_tls_config_for_role("worker")
            for part in ("ca_file", "cert", "key"):
                if files[part]:
                    arguments += [spelled(f"tls_{part}"), shlex.quote(files[part])]
        return self._job_class(scheduler, name, worker_extra_args=arguments, **self._options)

    def _resources(self) -> dict[str, Any]:
        cores, memory = self._required("cores", "8"), self._required("memory", "16GB")
        units.n_bytes(memory, "--memory")
        processes = self._placement.processes or self.configured("processes")
        if processes and processes > cores:
            raise ValueError(
                f"Each worker process needs a core, and a job has {processes} processes on "
                f"{cores}. Lower --processes or raise --cores."
            )
        walltime = self._placement.walltime
        return {"cores": cores, "memory": memory, "processes": processes, "walltime": walltime}

    def _required(self, name: str, example: str) -> Any:
        value = getattr(self._placement, name) or self.configured(name)
        if value is None:
            raise ValueError(
                f"A worker job needs its {name}. Give --{name} {example}, "
                f"or set jobqueue.{self.system}.{name} in Dask's configuration."
            )
        return value

    def _names(self) -> dict[str, Any]:
        """Text from flags is quoted. The site's own is not, since it may hold $TMPDIR."""
        names: dict[str, Any] = {"python": self.configured("python") or shlex.quote(sys.executable)}
        for name in ("queue", "account", "job_name", "interface", "local_directory"):
            if (text := self._text(name)) is not None:
                names[name] = shlex.quote(text)
        if (folder := self._text("log_directory")) is not None:
            names["log_directory"] = _QuotedPath(folder)
        if "account" in names and self.system in ("sge", "lsf"):
            quoted = names.pop("account")
            # For LSF, dask-jobqueue adds quotes itself.
            names["project"] = self._placement.account if self.system == "lsf" else quoted
        return names

    def _text(self, name: str) -> str | None:
        text = getattr(self._placement, name)
        if text is not None and (not text.isprintable() or set(text) & set('"\\')):
            raise ValueError(
                f"A job script cannot hold line breaks, double quotes or backslashes, and "
                f"{spelled(name)} is {text!r}. Leave them out."
            )
        return text

    def _lifetime(self) -> float:
        """Seconds after which a worker retires."""
        walltime = str(self._placement.walltime or self.configured("walltime") or "UNLIMITED")
        limit = units.walltime_seconds(walltime, self.system)
        asked = self._placement.lifetime or self._site_lifetime()
        if asked is None:
            # The margin covers starting Python and handing results over.
            margin = min(max(limit / 10, units.MINUTE), 10 * units.MINUTE)
            return max(limit - margin, limit / 2)
        lifetime = units.seconds(asked, "--lifetime")
        if lifetime >= limit:
            raise ValueError(
                f"Workers must retire before their walltime of {walltime}, and their lifetime is "
                f"{asked}. Shorten --lifetime or lengthen --walltime."
            )
        return lifetime

    def _site_lifetime(self) -> str | None:
        if "--lifetime" in self._site_words[:-1]:
            return self._site_words[self._site_words.index("--lifetime") + 1]
        return dask.config.get("distributed.worker.lifetime.duration")


@dataclass(frozen=True)
class _QuotedPath:
    """dask-jobqueue both creates the log folder and writes its name into the script."""

    path: str

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return shlex.quote(self.path)
