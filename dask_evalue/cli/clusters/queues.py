"""A batch system's commands. dask-jobqueue writes the scripts, but would lose bsub's complaints."""

import os
import re
import shlex
import shutil
import subprocess
from typing import Any

_SECONDS_TO_ANSWER = 20


def submit(job: Any, system: str) -> None:
    """Sets the job's id."""
    command = shlex.split(job.submit_command)
    if shutil.which(command[0]) is None:
        raise FileNotFoundError(
            f"--cluster {system} submits jobs with {command[0]}, which is not on the PATH. "
            "Run where jobs can be submitted, or use --workers."
        )
    with job.job_file() as path, open(path) as script:
        arguments = command if getattr(job, "use_stdin", False) else [*command, path]
        answer = subprocess.run(arguments, stdin=script, capture_output=True, text=True)
    # Grid Engine may warn first, with digits in its words.
    pattern = r"^(?:Your job )?(?P<job_id>\d+)" if system == "sge" else job.job_id_regexp
    if answer.returncode or not (found := re.search(pattern, answer.stdout, re.MULTILINE)):
        reason = " ".join(f"{answer.stderr} {answer.stdout}".split()).rstrip(".")
        raise ChildProcessError(
            f"{command[0]} refused a worker job: {reason}. Check its script with --dry-run."
        )
    job.job_id = found["job_id"]


def cancel(job: Any) -> None:
    _ask(*shlex.split(job.cancel_command), job.job_id)


def alive(system: str) -> set[str] | None:
    """The ids of the user's jobs that run or may yet run. None where the queue cannot be read."""
    if system == "slurm":
        listing = _ask("squeue", "--me", "--all", "--noheader", "--format=%i")
        return None if listing is None else set(listing.split())
    if system == "sge" and (listing := _ask("qstat")) is not None:
        rows = [line.split() for line in listing.splitlines()[2:]]
        return {row[0] for row in rows if len(row) > 4 and "E" not in row[4]}
    return None


def why_failed(system: str, job: Any) -> str:
    """Grid Engine keeps a job that it could not start, with the reason."""
    details = _ask("qstat", "-j", job.job_id) if system == "sge" else None
    found = re.search(r"^error reason[\s\d]*:\s*(.*)", details or "", re.MULTILINE)
    return f" Grid Engine says: {found[1]}" if found else ""


def _ask(*command: str) -> str | None:
    # A user's SQUEUE_PARTITION or SQUEUE_STATES would hide jobs that are alive.
    env = {name: text for name, text in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, timeout=_SECONDS_TO_ANSWER, env=env
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if answer.returncode else answer.stdout
