"""Each station's mean annual cycle: twelve monthly means or, for finer data, four harmonics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.formula.clock import Clock
from dask_evalue.io.labels import joint_keys, locate, plain

_HARMONICS = 4
_WAVES = 2 * _HARMONICS + 1
_RIDGE = 1e-9  # a record of one season cannot tell all the harmonics apart
_FITS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Cycle:
    """`values` has the shape of `keys`, and then a station's coefficients. It may be lazy."""

    columns: tuple[str, ...]  # those whose labels tell the stations apart
    keys: Array
    values: Any
    dims: tuple[str, ...] = ()  # of `keys`, if they are an archive's

    @property
    def rows(self) -> Any:
        return self.values.reshape(-1, self.values.shape[-1])


def station_keys(labels: Sequence[Any], size: int) -> Array:
    """Places are the same if they agree as float32. Without labels there is one station."""
    rounded = [
        np.where(column % 1 == 0, column, column.astype(np.float32)) if is_float else column
        for column in labels
        for is_float in [column.dtype.kind == "f"]
    ]
    return joint_keys(rounded) if rounded else np.zeros(size, dtype=np.int64)


def find_stations(known: Array, keys: Array, labels: Sequence[Any], what: str) -> Array:
    """The place of each key among those of the fit. `labels` are beside `keys`."""
    if not pd.Index(known.ravel()).is_unique:
        raise ValueError(
            f"The fit learnt {what} for each station, but some of them shared a label, so new "
            "data cannot be matched to them. Give each its own, and fit again."
        )
    places = locate(known.ravel(), keys)
    if (places < 0).any():
        unseen = [", ".join(str(plain(c[i])) for c in labels) for i in np.flatnonzero(places < 0)]
        raise ValueError(
            f"Every station must have been seen in the fit, which learnt {what} for each, but "
            f"{listing(pd.unique(np.array(unseen, object)))} was not. Leave it out, or fit again."
        )
    return places


def n_sums(clock: Clock) -> int:
    return sum(basis.shape[1] for basis in _bases(clock, np.zeros(1)))


def n_coefficients(clock: Clock) -> int:
    return 12 if clock.unit == "month" else _WAVES + 1


def sums(clock: Clock, steps: Array, values: Array, ranks: Array | None = None) -> Array:
    """Along the last axis of `values`, or by the rank of each row's station."""
    present = np.isfinite(values)
    sides = (np.where(present, values, 0.0), present.astype(float))
    if ranks is None:
        parts = [side @ basis for side, basis in zip(sides, _bases(clock, steps), strict=True)]
        return np.concatenate(parts, axis=-1)
    codes, unique = pd.factorize(steps)
    tables = (sparse.coo_array((side, (ranks, codes))) for side in sides)
    return np.hstack([t @ basis for t, basis in zip(tables, _bases(clock, unique), strict=True)])


def solve(clock: Clock, totals: Array) -> Array:
    """Coefficients from sums. After the harmonics comes a bit for each month that was seen."""
    if clock.unit == "month":
        return totals[..., :12] / np.where(totals[..., 12:] > 0, totals[..., 12:], np.nan)
    flat = totals.reshape(-1, totals.shape[-1])
    parts = [_fit(flat[i : i + _FITS_AT_ONCE]) for i in range(0, len(flat), _FITS_AT_ONCE)]
    return np.concatenate(parts).reshape(*totals.shape[:-1], -1)


def expected(clock: Clock, steps: Array, cycles: Array, ranks: Array | None = None) -> Array:
    """The cycles at `steps`, laid out as in `sums`. A time of year that was never seen is NaN."""
    months = _months(clock, steps)
    if cycles.shape[-1] == 12:
        return cycles[..., months] if ranks is None else cycles[ranks, months]
    seen = (cycles[..., -1:].astype(np.int64) >> np.arange(12) & 1).astype(bool)
    if ranks is None:
        smooth = cycles[..., :-1] @ _waves(clock.phases(steps), _HARMONICS).T
        return smooth if seen.all() else np.where(seen[..., months], smooth, np.nan)
    codes, unique = pd.factorize(steps)
    waves = _waves(clock.phases(unique), _HARMONICS)
    total = sum(cycles[ranks, j] * waves[codes, j] for j in range(_WAVES))
    return np.where(seen[ranks, months], total, np.nan)


def _months(clock: Clock, steps: Array) -> Array:
    return clock.months_and_days(steps)[0] % 12


def _waves(phases: Array, count: int) -> Array:
    angles = 2 * np.pi * np.outer(phases, np.arange(1, count + 1))
    return np.column_stack([np.ones(len(phases)), np.cos(angles), np.sin(angles)])


def _bases(clock: Clock, steps: Array) -> tuple[Array, Array]:
    """What the values are summed against, and what their presence is."""
    months = np.eye(12)[_months(clock, steps)]
    if clock.unit == "month":
        return months, months
    phases = clock.phases(steps)
    return _waves(phases, _HARMONICS), np.hstack([_waves(phases, 2 * _HARMONICS), months])


def _fit(totals: Array) -> Array:
    moments, doubled, counts = np.split(totals, [_WAVES, totals.shape[1] - 12], axis=1)
    # A product of two waves is a sum of waves up to twice as fast, so their sums give the Gram.
    grid = np.arange(doubled.shape[1]) / doubled.shape[1]
    waves = _waves(grid, _HARMONICS)
    products = (waves[:, :, None] * waves[:, None]).reshape(len(grid), -1)
    gram = doubled @ np.linalg.solve(_waves(grid, 2 * _HARMONICS), products)
    gram, size = gram.reshape(-1, _WAVES, _WAVES), np.maximum(doubled[:, :1], 1)
    mean = moments[:, :1] / size
    centred = moments - mean * gram[:, 0]
    fitted = np.linalg.solve(gram + _RIDGE * size[..., None] * np.eye(_WAVES), centred[..., None])
    fitted[:, 0] += mean
    return np.column_stack([fitted[..., 0], (counts > 0) @ 2.0 ** np.arange(12)])
