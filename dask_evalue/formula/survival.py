"""`Surv(time, event)`, as one number a row."""

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.errors import DataError


def survival(time: Array, event: Array) -> Array:
    """The time, with a minus sign if it is censored, even on a zero."""
    time, event = np.asarray(time, dtype=float), np.asarray(event, dtype=float)
    if len(odd := event[(event != 0) & (event != 1) & ~np.isnan(event)]):
        raise DataError(
            f"An event must be 1, or 0 if it is censored, but one is {odd[0]:g}. Write a "
            "comparison, as in Surv(time, status == 2)."
        )
    if (time < 0).any():
        raise DataError(f"Times must be zero or more, but one is {np.nanmin(time):g}. Shift them.")
    return abs(time) * (2 * event - 1)
