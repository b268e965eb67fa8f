"""Site-wide defaults and limits, read from `dask.config` under the key `evalue`.

The defaults stay here, since the configuration is the caller's.
"""

from typing import Any

import dask.config
from dask.utils import parse_bytes

from dask_evalue.errors import Limits

DEFAULTS: dict[str, Any] = {
    "block-size": "32MiB",  # of a block of rows, where the input does not fix it
    "cache-size": "128MiB",  # a design this small stays in memory between passes
    "limits": {
        "columns": 2_000,
        "levels": 2_000,
        "crossed-levels": 8_000,
        "resamples": 100_000,
        "terms": 200_000,
    },
}


def current() -> dict[str, Any]:
    return dask.config.merge(DEFAULTS, dask.config.get("evalue", {}))


def _get(key: str) -> Any:
    return dask.config.get(f"evalue.{key}", dask.config.get(key, config=DEFAULTS))


def size(name: str) -> int:
    return parse_bytes(_get(name))


def limit(name: str) -> int:
    return int(_get(f"limits.{name}"))


def limits() -> Limits:
    return Limits({name: limit(name) for name in DEFAULTS["limits"]})


def enforce(name: str, count: int, what: str, way_out: str) -> None:
    Limits({name: limit(name)}).enforce(name, count, what, way_out)


def rows_per_block(n_columns: int) -> int:
    return max(1, size("block-size") // (8 * max(n_columns, 1)))
