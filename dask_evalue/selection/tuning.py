"""Choosing among values of τ."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from dask_evalue.selection import thresholds
from dask_evalue.selection.expansion import Terms
from dask_evalue.selection.scale import Scale

Plateau = tuple[Scale, Terms]


def ladder(scale: Scale) -> list[Scale]:
    """Cuts from well below the automatic one to ten times it."""
    return [Scale(scale.depth, scale.value * factor, is_cut=True) for factor in thresholds.LADDER]


def plateaus(search: Callable[[Scale], Terms], scales: list[Scale]) -> Iterator[Plateau]:
    """The middle of each run of scales that give one model, from the smallest model up."""
    runs = groupby(reversed(scales), search)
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
        if scores[index] > min(scores.values()) + thresholds.HOPELESS * per_column:
            break
    return [
        seen[index]
        for index in sorted(sorted(scores, key=scores.__getitem__)[: thresholds.CONTENDERS])
    ]
