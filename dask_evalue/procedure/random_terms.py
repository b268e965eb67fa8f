"""Choose among the random terms, by likelihood ratios with all the fixed effects in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from dask_evalue.block import Block, RandomColumns
from dask_evalue.models.mixed.model import Mixed, Structure
from dask_evalue.procedure.problem import FullFit
from dask_evalue.selection import thresholds

Kept = tuple[tuple[int, ...], ...]  # for each factor of the formula, its columns of Z


def select_random(full: FullFit, fit: Callable[..., FullFit]) -> FullFit:
    """Drop the weakest effect while it fails, slopes before their intercepts. `fit` takes a problem
    and its rows.

    The cut is extended BIC's, with the factor's levels as n. A variance's null lies on a boundary,
    so its ratio has an even mixture of two chi-squared laws (Stram and Lee 1994).
    """
    structures, current = full.problem.structures, full
    kept: Kept = tuple(tuple(range(len(s.terms))) for s in structures)
    assert full.estimate.random is not None
    count = sum(len(set(structure.effects)) for structure in structures)
    cuts = np.sqrt(thresholds.squared_cut(np.array([*map(len, full.estimate.random.keys)]), count))

    def fitted(columns: Kept) -> FullFit:
        own = [_part(s, c) for s, c in zip(structures, columns, strict=True) if c]
        problem = replace(full.problem, structures=own)
        view = partial(_with_columns, columns)
        return replace(fit(problem, full.rows.through(view)), random_view=view)

    while any(kept):
        random, model = current.estimate.random, current.model
        assert random is not None and isinstance(model, Mixed)
        trials = []
        for factor, smaller in _smaller(structures, kept):
            rival = fitted(smaller)
            if rival.estimate.random:
                criterion = rival.estimate.random.reml_criterion
            else:
                criterion = model.criterion_without_effects(current.rows, current.estimate)
            ratio = max(criterion - random.reml_criterion, 1e-12)
            lost = _n_parameters(structures, kept) - _n_parameters(structures, smaller)
            pvalue = special.chdtrc([lost, max(lost - 1, 1e-9)], ratio).mean()
            trials.append((pvalue / (2 * special.ndtr(-cuts[factor])), smaller, rival))
        excess, smaller, rival = max(trials, key=lambda trial: trial[0])
        if excess <= 1:
            break
        kept, current = smaller, rival
    return current


def _smaller(structures: Sequence[Structure], kept: Kept) -> Iterator[tuple[int, Kept]]:
    """Each model with one effect less. An effect stays while another of its term holds it."""
    for factor, (structure, columns) in enumerate(zip(structures, kept, strict=True)):
        parts = {
            structure.effects[c]: set(structure.effects[c].split(":")) - {"1"} for c in columns
        }
        for effect, own in parts.items():
            if not any(own < other for other in parts.values()):
                left = tuple(c for c in columns if structure.effects[c] != effect)
                yield factor, (*kept[:factor], left, *kept[factor + 1 :])


def _part(structure: Structure, columns: tuple[int, ...]) -> Structure:
    own = (structure.terms, structure.labels, structure.effects)
    return Structure(structure.name, *(tuple(values[c] for c in columns) for values in own))  # type: ignore[arg-type]


def _n_parameters(structures: Sequence[Structure], kept: Kept) -> int:
    parts = map(_part, structures, kept)
    return sum(int(np.tril(part.together).sum()) for part in parts)


def _with_columns(kept: Kept, block: Block) -> Block:
    factors = zip(block.random, kept, strict=True)
    return replace(block, random=tuple(RandomColumns(f.keys, f.Z[:, c]) for f, c in factors if c))
