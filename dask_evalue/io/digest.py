"""A digest of the rows themselves, to tell whether a checkpoint was made from the same data."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dask_evalue.io.table import Partitions, Piece, Scan


def digest(partitions: Partitions, scan: Scan) -> str:
    return hashlib.sha256("".join(scan("digest", partitions, _of_piece)).encode()).hexdigest()


def _of_piece(piece: Piece) -> list[str]:
    total = hashlib.sha256()
    for name in piece:
        total.update(np.ascontiguousarray(_numbers(piece[name])).data)
    return [total.hexdigest()]


def _numbers(values: Any) -> np.ndarray:
    if sparse.issparse(values):
        return values.toarray()
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values.astype(float).filled(np.nan) if np.ma.isMaskedArray(values) else values  # type: ignore[attr-defined]
    flat = values.ravel() if isinstance(values, np.ndarray) else values
    return pd.util.hash_pandas_object(pd.Series(flat, copy=False), index=False).to_numpy()
