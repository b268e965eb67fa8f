"""Choosing among values of τ."""

from itertools import groupby

import numpy as np

from dask_evalue.selection import stepwise
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale

_LADDER = 2.0 ** (np.arange(-4, 21) / 6)


def complexity(size: int, n_rows: int, n_columns: int, screened: bool) -> float:
    """Extended BIC's penalty for `size` of `n_columns` candidates.

    A search through more columns than rows overfits faster as the rows run out.
    """
    if not screened:
        return size * float(np.log(n_rows * max(n_columns, 1)))
    return size * float(np.log(n_rows) + 2 * np.log(n_columns))


def ladder(scale: Scale) -> list[Scale]:
    """Cuts from well below the automatic one to ten times it."""
    return [Scale(scale.depth, scale.value * factor, is_cut=True) for factor in _LADDER]


def plateaus(expansion: Expansion, scales: list[Scale]) -> tuple[list[Scale], list[Terms]]:
    """The middle of each run of scales that give one model, where that model is safest."""
    ends = [(stepwise.search(expansion, scale.cut), scale) for scale in scales]
    runs = [list(run) for _, run in groupby(ends, key=lambda end: end[0])]
    middles = [run[(len(run) - 1) // 2] for run in runs]
    return [scale for _, scale in middles], [terms for terms, _ in middles]
