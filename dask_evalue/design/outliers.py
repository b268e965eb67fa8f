"""Values far from all the others: undeclared codes for missing, and gross errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array, merge
from dask_evalue.design.ranges import Range

# Codes that archives use for a missing value, compared in float32.
_CODES = np.array(
    [
        *(-99999, -9999.9, -9999, -999.9, -999, -99.99, -99.9, -32768, -32767, -1e20, -1e30),
        *(99.99, 999.9, 9999, 9999.9, 99999, 32767, 1e20, 1e30, 9.96921e36, 9.97e36, -9.96921e36),
    ],
    dtype=np.float32,
)
# These are often real values too, so they must lie further out.
_WEAK_CODES = np.array(
    [
        *(
            sign * digit * int("1" * n)
            for sign in (1, -1)
            for digit in (7, 8, 9)
            for n in range(2, 10)
        ),
        *(-9, -9.9, -9.99, -999.99, -9999.99, -9998, 98, 99.9, 998, 999.99, 9998, 9999.99, 99999.9),
        *(-128, -127, 255, 32766, 65534, 65535, 2**31, -(2**31), 2**32, -(2**63), 2**63, 2**64),
        *(1e35, -1e35, 1e36, -1e34, -9.99e8, -9.99e33, 3.4028235e38, -3.4028235e38),
    ],
    dtype=np.float32,
)
_ALL_CODES = np.union1d(_CODES, _WEAK_CODES)
_SAMPLE = 64  # rows, at least, that show where the bulk of a block lies
_TAIL = 20  # order statistics that show how heavy its tail is
_MOST_ERRORS = 3  # a value that is more frequent than this is no slip
_LEAST_RATIO = 5  # of an error's distance from the median to that of the next value
_LEAST_SPACING = 9  # on the log scale, in mean spacings: under 1 in 1,000 even for a Pareto tail
_LIGHT_TAIL = 6  # median distances, four standard deviations: values within it have no heavy tail
_LEAST_VARIETY = 20  # distinct values, beside which a repeated one can be said to stand alone


@dataclass(frozen=True)
class Outliers:
    """Counts of suspect values by column, and the range of all the other values."""

    ordinary: Range
    counts: dict[tuple[int, float], int]

    @classmethod
    def of(cls, columns: Sequence[Array], extremes: Range, sample: Array) -> "Outliers":
        """`sample` holds the rows `sample_rows` of the columns. Most need no further look."""
        low, high = extremes.low.copy(), extremes.high.copy()
        counts: dict[tuple[int, float], int] = {}
        coded = _is_code(low) | _is_code(high)
        far, apart = np.zeros((2, len(low)), dtype=bool)
        if len(sample) > _TAIL:
            ordered = np.sort(sample.astype(float), axis=0)
            least, middle, most = ordered[[_MOST_ERRORS, len(sample) // 2, -1 - _MOST_ERRORS]]
            with np.errstate(invalid="ignore"):
                reach = _LEAST_RATIO * np.maximum(most - middle, middle - least)
                far = (np.maximum(high - middle, middle - low) > reach) & np.isfinite(high - low)
            far &= (low != 0) | (high != 1)  # an indicator
            apart = _stands_apart(ordered, low) | _stands_apart(ordered, high)
        for index in np.flatnonzero(coded | far | apart).tolist():
            values = np.array(columns[index], dtype=float)
            suspect = _is_code(values) if coded[index] else np.zeros(len(values), dtype=bool)
            for end in (low[index], high[index]) if apart[index] else ():
                suspect |= _repeated_code(values, end)
            ends = low[index], high[index]
            if far[index] and (suspect.any() or _has_gap(values, middle[index], *ends)):
                suspect[~suspect] = _gross_errors(values[~suspect], middle[index])
            if not suspect.any():
                continue
            for value, count in zip(*np.unique(values[suspect], return_counts=True), strict=True):
                key = (index, _shortest(value))
                counts[key] = counts.get(key, 0) + int(count)
            rest = Range.of(values[~suspect, None])
            low[index], high[index] = rest.low[0], rest.high[0]
        return cls(Range(low, high), counts)

    def merge(self, other: "Outliers") -> "Outliers":
        return Outliers(self.ordinary.merge(other.ordinary), merge(self.counts, other.counts))

    def warnings(self, names: Sequence[str]) -> list[str]:
        messages = []
        for (index, value), count in sorted(self.counts.items()):
            name, low, high = names[index], self.ordinary.low[index], self.ordinary.high[index]
            gap, width = max(low - value, value - high), high - low
            found = f"{name!r} is {value:.12g} in {count:,} row{'s' * (count > 1)}"
            fix = f"pass na_values={{{name!r}: [{value:.12g}]}}."
            is_listed = _is_code(np.array([value]))[0]
            if is_listed and np.float32(value) in _CODES:
                is_code = gap > 0 and (count > 2 or gap > width / 4)
            elif is_listed:
                is_code = width > 0 and gap > width * (1 if count > 2 else 1.5)
            else:
                is_code = count > _MOST_ERRORS and gap > _LEAST_RATIO * width > 0
                if gap > 1.5 * width and count <= _MOST_ERRORS:  # other blocks may have its like
                    messages.append(
                        f"{found}, far from its other values, {low:.4g} to {high:.4g}, and may "
                        f"decide the fit. If it is an error, correct it or {fix}"
                    )
            if is_code:
                messages.append(
                    f"{found}, which looks like a code for missing but was read as a number. "
                    f"If it is one, {fix}"
                )
        return messages


def sample_rows(length: int) -> Array:
    return np.linspace(0, length - 1, _sample_size(length)).astype(int)


def _sample_size(length: int | Array) -> Array:
    return np.minimum(length, np.maximum(_SAMPLE, length // 64))


def warnings_by_cell(name: str, values: Array, edges: Array) -> dict[int, list[str]]:
    """What `Outliers` would say of each run of `values` between two `edges`."""
    found: dict[int, list[str]] = {}
    cells = np.flatnonzero(lengths := np.diff(edges))
    starts, lengths = edges[cells], lengths[cells]
    if len(cells) > 1 and not np.ptp(lengths):
        alike = values.reshape(len(cells), -1)
        if (alike[1] == alike[0]).all() and (alike == alike[0]).all():
            said = warnings_by_cell(name, alike[0], np.array([0, lengths[0]]))
            return dict.fromkeys(cells.tolist(), said[0]) if said else {}
    low, high = (end.reduceat(values, starts).astype(float) for end in (np.minimum, np.maximum))
    for size in np.unique(sizes := _sample_size(lengths)):
        own = np.flatnonzero(sizes == size)
        sample = values[starts[own] + np.linspace(0, lengths[own] - 1, size).astype(int)]
        columns = [values[a : a + n] for a, n in zip(starts[own], lengths[own], strict=True)]
        outliers = Outliers.of(columns, Range(low[own], high[own]), sample)
        for key, count in sorted(outliers.counts.items()):
            own_warnings = Outliers(outliers.ordinary, {key: count}).warnings([name] * len(own))
            found.setdefault(int(cells[own[key[0]]]), []).extend(own_warnings)
    return found


def _is_code(values: Array) -> Array:
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return _ALL_CODES.take(np.searchsorted(_ALL_CODES, single), mode="clip") == single


def _shortest(value: float) -> float:
    """The value as it was typed, if it has been through float32."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    is_exact = value.is_integer() and abs(value) < 2**53
    return float(str(single)) if float(single) == value and not is_exact else float(value)


def _stands_apart(values: Array, end: Array | float) -> Array:
    """By column, whether `end` lies several times their range from all the other values."""
    others = values != end
    low = values.min(axis=0, where=others, initial=np.inf)
    high = values.max(axis=0, where=others, initial=-np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        return (high > low) & (np.maximum(low - end, end - high) > _LEAST_RATIO * (high - low))


def _repeated_code(values: Array, end: float) -> Array:
    """The rows with an archive's own code, such as 0 for a pressure: it recurs, far from all."""
    rows = values == end
    is_code = np.isfinite(end) and rows.sum() > _MOST_ERRORS and _stands_apart(values, end)
    return rows & bool(is_code and len(np.unique(values)) > _LEAST_VARIETY)


def _has_gap(values: Array, median: float, low: float, high: float) -> bool:
    """A quick test that the furthest values are few, without which there is no gross error."""
    reach = max(high - median, median - low) / _LEAST_RATIO
    far = np.count_nonzero(values > median + reach) + np.count_nonzero(values < median - reach)
    return bool(far <= _MOST_ERRORS**2)


def _gross_errors(values: Array, median: float) -> Array:
    """The few values that lie further out than even a Pareto tail through the rest would put them.

    The log spacings of such a tail, each times its rank, are exponential with one mean (Hill 1975).
    """
    distance = abs(values - median)
    cut = max(len(distance) - 10 * _TAIL, 0)
    tail = np.unique(np.partition(distance, cut)[cut:])[::-1] if len(distance) else distance
    tail = tail[tail > 0][: _TAIL + _MOST_ERRORS]
    tail = tail[: max(len(distance) // 3, 8)]  # near the median, the logs spread without limit
    spacings = -np.diff(np.log(tail))
    for rank in reversed(range(min(_MOST_ERRORS, len(spacings) - 4))):
        below = spacings[rank + 1 :]
        mean = np.mean(below * np.arange(1, len(below) + 1))
        if spacings[rank] > np.log(_LEAST_RATIO) and (
            spacings[rank] > _LEAST_SPACING * mean
            or (len(distance) > 4 * _TAIL and tail[rank + 1] < _LIGHT_TAIL * np.median(distance))
        ):
            return distance >= tail[rank]
    return np.zeros(len(values), dtype=bool)
