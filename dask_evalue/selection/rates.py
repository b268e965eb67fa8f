"""The p-values at which terms and sets pass, so that an error rate holds.

A set is tested before its members, and they can pass only if it does (Meinshausen 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_evalue.arrays import Array


class Levels(NamedTuple):
    terms: Any
    sets: Any  # and terms that are in no set


@dataclass(frozen=True)
class Family:
    """The hypotheses that a rate holds over. Any leading axes are those of a map."""

    kind: str  # "fdr" or "fwer"
    rate: float
    terms: Array  # p-values, with NaN for what is not tested
    sets: Array
    set_of: Array  # by term, and -1 for none

    def passing(self, levels: Levels) -> tuple[Array, Array]:
        """Of the terms, and of the sets."""
        sets = self._set_scores <= levels.sets
        gates = self.terms <= levels.sets
        inside = self.set_of >= 0
        gates[..., inside] = sets[..., self.set_of[inside]]
        return gates & (self.terms <= levels.terms), sets

    @property
    def _set_scores(self) -> Array:
        """The chance of any error is shared out by terms, so a set has its members' shares."""
        sizes = np.bincount(self.set_of[self.set_of >= 0], minlength=self.sets.shape[-1])
        return self.sets / np.maximum(sizes, 1) if self.kind == "fwer" else self.sets

    def levels(self, max_t: Callable[[float, Array, int], float] | None = None) -> Levels:
        return self._step_up() if self.kind == "fdr" else self._step_down(max_t)

    def _step_up(self) -> Levels:
        """Benjamini and Hochberg's, over the terms and at the same time over the sets and the terms
        in none, as in Barber and Ramdas's (2017) p-filter. With no sets the two are one.
        """
        single = self.set_of < 0

        def count(terms: Array, sets: Array) -> Array:
            return np.maximum([terms.sum(), terms[..., single].sum() + sets.sum()], 1)

        found = totals = count(np.isfinite(self.terms), np.isfinite(self.sets))
        while True:
            levels, before = Levels(*self.rate * found / totals), found
            if ((found := count(*self.passing(levels))) == before).all():
                return levels

    def _step_down(self, max_t: Callable[[float, Array, int], float] | None) -> Levels:
        """Holm's or, given the joint law, Romano and Wolf's (2005)."""
        left, level = np.isfinite(self.terms), 0.0
        while left.any():
            single = left & (self.set_of < 0)
            if max_t and single.any():
                level = max(
                    level, max_t(self.rate, np.flatnonzero(single), int(np.sum(left & ~single)))
                )
            level = max(level, self.rate / left.sum())
            passed = left & self.passing(Levels(level, level))[0]
            if not passed.any():
                break
            left &= ~passed
        return Levels(level or self.rate, level or self.rate)

    def outcomes(self, n_cells: int) -> tuple[Array, Array, Array]:
        """For some cells of a map, each selection that the others could lead to: its cell, the
        terms that pass, and a level in the middle of those that give it.
        """
        least = self.rate / (n_cells * max(self.terms.shape[1], self.sets.shape[1], 1))

        def steps(*pvalues: Array) -> Array:
            found = np.hstack([np.zeros((len(self.terms), 1)), *pvalues])
            found = np.sort(np.where((least < found) & (found <= self.rate), found, least))
            return found[:, -1 - (found > least).sum(axis=1).max() :].T[:, :, None]

        for_terms, selections = steps(self.terms), []
        for level in steps(self._set_scores, self.terms[:, self.set_of < 0]):
            gated = self.passing(Levels(np.inf, level))[0]
            selections.append(gated & (self.terms <= for_terms) if self.sets.size else gated[None])
        passing = np.concatenate(selections).transpose(1, 0, 2)
        keys = np.packbits(passing, axis=-1)
        repeated = np.tril((keys[:, :, None] == keys[:, None]).all(axis=-1), -1).any(axis=-1)
        cells, passing = np.nonzero(~repeated)[0], passing[~repeated]
        terms = self.terms[cells]
        low = terms.max(axis=1, where=passing, initial=least)
        high = terms.min(axis=1, where=terms > low[:, None], initial=self.rate)
        return cells, passing, np.sqrt(low * high)
