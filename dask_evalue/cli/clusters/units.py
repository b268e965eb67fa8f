"""Durations, sizes and walltimes, from the text that users give."""

import math
import re

import dask.config
from dask.utils import parse_bytes, parse_timedelta

MINUTE, HOUR, DAY = 60, 3_600, 86_400

# Batch systems disagree on what "30" and "1:30" mean. These are the units by number of fields.
_WALLTIME_UNITS = {
    "slurm": [(MINUTE,), (MINUTE, 1), (HOUR, MINUTE, 1)],
    "pbs": [(1,), (MINUTE, 1), (HOUR, MINUTE, 1)],
    "sge": [(1,), (HOUR, MINUTE, 1)],
    "lsf": [(MINUTE,), (HOUR, MINUTE)],
}


def seconds(text: str, name: str) -> float:
    try:
        duration = float(parse_timedelta(text))
    except (ValueError, KeyError, IndexError):
        duration = math.nan
    if not duration > 0:
        raise ValueError(f"{name} must be a positive time such as 90s, 10m or 2h, not {text!r}.")
    return duration


def configured_seconds(key: str) -> float:
    return seconds(dask.config.get(key), key)


def n_bytes(text: str | int, name: str) -> int:
    try:
        size = parse_bytes(text)
    except ValueError:
        size = 0
    if size < 2**20:
        raise ValueError(f"{name} must be a size with its unit, such as 4GB, not {text!r}.")
    return size


def walltime_seconds(walltime: str, system: str) -> float:
    """The length of a walltime as `system` reads it, infinite where there is no limit."""
    if walltime.upper() in ("UNLIMITED", "INFINITE", "INFINITY"):
        return math.inf
    forms: list[tuple[int, ...]] = []
    if re.fullmatch(r"\d+(:\d+)*", walltime):
        forms = _WALLTIME_UNITS[system]
    elif system == "slurm" and re.fullmatch(r"\d+-\d+(:\d+)*", walltime):
        forms = [(DAY, HOUR, MINUTE, 1)[:count] for count in (2, 3, 4)]
    fields = [int(field) for field in re.findall(r"\d+", walltime)]
    for units in forms:
        if len(units) == len(fields):
            return sum(map(math.prod, zip(fields, units, strict=True))) or math.inf
    example = "01:30" if system == "lsf" else "01:30:00"
    raise ValueError(
        f"{walltime!r} is not a walltime for {system}. Write an hour and a half as {example}."
    )
