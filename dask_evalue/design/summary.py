"""What the first pass learns about the rows beside the model's own sums."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dask_evalue.arrays import Array, merge
from dask_evalue.design.outliers import Outliers
from dask_evalue.design.ranges import Range, Variation
from dask_evalue.errors import DataError, TooFewRowsError
from dask_evalue.io.labels import Labels


@dataclass
class DataSummary:
    """One block's findings, or those of many merged."""

    lengths: list[int]  # of each partition, before any row is left out
    n_rows: int = 0
    n_dropped: int = 0
    missing: dict[str, int] = field(default_factory=dict)  # rows, by variable
    infinite: dict[str, int] = field(default_factory=dict)  # rows, by term
    negative_weights: int = 0
    log_weights: float = 0.0
    n_between: int = 0  # responses strictly between 0 and 1
    columns: Range | None = None
    response: Range | None = None
    target: Range | None = None  # the response less the offset
    outliers: Outliers | None = None
    outliers_behind: dict[str, Outliers] = field(default_factory=dict)  # lags and anomalies
    slopes: dict[str, Variation] = field(default_factory=dict)  # by grouping factor
    labels: dict[str, Labels] = field(default_factory=dict)  # by grouping factor
    calendars: list[tuple[str, str]] = field(default_factory=list)
    subset: dict[str, int] = field(default_factory=dict)  # the rows that meet it, by its text

    def merge(self, other: "DataSummary") -> "DataSummary":
        merged = DataSummary(**merge(vars(self), vars(other)))
        merged.calendars = sorted(set(merged.calendars))
        return merged

    def count(self, table: dict[str, int], name: str, rows: Array) -> None:
        if found := int(np.count_nonzero(rows)):
            table[name] = table.get(name, 0) + found

    def verify(self) -> None:
        if self.infinite:
            raise DataError(
                f"Values must be finite, but these are infinite or undefined: "
                f"{_by_name(self.infinite)}. Correct or leave out those rows, declare a missing "
                "code in na_values, or use another transform, such as np.log1p for zeros."
            )
        if self.negative_weights:
            raise DataError(
                f"weights must not be negative, but {self.negative_weights:,} rows have a "
                "negative one. Correct them, or set them to zero to leave the rows out."
            )
        if not self.n_rows:
            for condition in (text for text, count in self.subset.items() if not count):
                raise TooFewRowsError(
                    f"Some rows must meet subset, but none has {condition}. Check its labels and "
                    "numbers against the data."
                )
            if not self.n_dropped:
                raise TooFewRowsError("The data must have rows, but there are none.")
            raise TooFewRowsError(
                f"No rows are left: all {self.n_dropped:,} lack a value in "
                f"{_by_name(self.missing)}. Leave out the emptiest variable."
            )


def _by_name(counts: Mapping[str, int]) -> str:
    worst = sorted(counts.items(), key=lambda item: -item[1])[:8]
    return ", ".join(f"{name!r} ({count:,} rows)" for name, count in worst)
