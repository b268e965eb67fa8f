"""Choosing among values of τ."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from dask_evalue.selection import stepwise
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale
from dask_evalue.selection.sweep import Sweep

_LADDER = 2.0 ** (np.arange(-4, 21) / 6)
_CONTENDERS = 3
_HOPELESS = 4  # columns' worth of penalty
_CLEAR = 2.5  # |t| as a multiple of the cut
_MOST_STRAGGLERS = 2

Plateau = tuple[Scale, Terms]


def complexity(size: int, n_rows: int, n_columns: int, screened: bool) -> float:
    """Extended BIC's penalty for `size` of `n_columns` candidates.

    Screened columns are the luckiest of all, so they pay for the search twice over.
    """
    searches = 2 if screened else 1
    return size * float(np.log(n_rows) + searches * np.log(max(n_columns, 1)))


def tighten(expansion: Expansion, scale: Scale, strict: float) -> Plateau:
    """Raise the cut to `strict` if the model is clear-cut. Also gives where to start the search.

    The automatic cut is lenient for the sake of weak terms. When all the others are far above it,
    there is no sign of any, and a straggler is more likely the luckiest of the null terms.
    """
    terms = expansion.vetted or stepwise.search(expansion, scale.cut)
    if strict <= scale.value or not terms:
        return scale, terms
    sweep = Sweep(expansion, terms)
    t = np.sqrt(sweep.strengths()[stepwise.movable(sweep)[0]])
    firm = t[t > strict]
    clear = firm.size and firm.min() > _CLEAR * scale.value
    if clear and t.size - firm.size <= _MOST_STRAGGLERS:
        return replace(scale, value=strict), terms
    return scale, terms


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
