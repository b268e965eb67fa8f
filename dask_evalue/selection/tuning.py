"""Choosing among values of τ."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

import numpy as np

from dask_evalue.selection import stepwise
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale

_LADDER = 2.0 ** (np.arange(-4, 21) / 6)
_CONTENDERS = 3
_HOPELESS = 4  # columns' worth of penalty

Plateau = tuple[Scale, Terms]


def complexity(size: int, n_rows: int, n_columns: int, screened: bool) -> float:
    """Extended BIC's penalty for `size` of `n_columns` candidates.

    Screened columns are the luckiest of all, so they pay for the search twice over.
    """
    searches = 2 if screened else 1
    return size * float(np.log(n_rows) + searches * np.log(max(n_columns, 1)))


def ladder(scale: Scale) -> list[Scale]:
    """Cuts from well below the automatic one to ten times it."""
    return [Scale(scale.depth, scale.value * factor, is_cut=True) for factor in _LADDER]


def plateaus(expansion: Expansion, scales: list[Scale]) -> Iterator[Plateau]:
    """The middle of each run of scales that give one model, from the smallest model up."""
    runs = groupby(reversed(scales), lambda scale: stepwise.search(expansion, scale.cut))
    for terms, run in runs:
        alike = list(run)
        yield alike[len(alike) // 2], terms


def contenders(
    candidates: Iterable[Plateau], score: Callable[[Terms], float], per_column: float
) -> list[Plateau]:
    """The few that score best. Large models are dear, so the walk ends once it is far behind."""
    scores: dict[int, float] = {}
    seen = []
    for index, plateau in enumerate(candidates):
        seen.append(plateau)
        scores[index] = score(plateau[1])
        if scores[index] > min(scores.values()) + _HOPELESS * per_column:
            break
    return [seen[index] for index in sorted(sorted(scores, key=scores.__getitem__)[:_CONTENDERS])]
