"""How often each term is selected when the replicates stand in for the estimate.

Each replicate, at τ = 1, takes one step of the search from the selected model: a term may
leave, enter, or give its place to a rival that fits that replicate better.
"""

from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.selection.expansion import Expansion, Terms
from dask_evalue.selection.scale import Scale
from dask_evalue.selection.sweep import Sweep

_STANDS_IN = 0.1  # the share of replicates from which a rival is worth naming
_INSEPARABLE = 0.9  # the correlation of two coefficients from which drop-one cannot part them


@dataclass(frozen=True)
class Stability:
    share: Array  # by free term
    stand_ins: list[tuple[int, int]]


def stability(expansion: Expansion, terms: Terms, scale: Scale, stepwise: bool) -> Stability:
    sweep = Sweep(expansion, terms if stepwise else expansion.everything)
    stride = len(expansion.deviations)  # as many replicates as one subset has
    effects = sweep.axes @ (expansion.response + expansion.evaluated[::stride]).T
    covariance = sweep.axes @ expansion.covariance @ sweep.axes.T
    size = int(sweep.inside.sum())

    dimensions = (size + sweep.widths * ~sweep.inside[sweep.first]).tolist()
    cuts = np.array(list(map(scale.cut, dimensions))) * expansion.tau_factors
    hurdles = cuts * np.sqrt(covariance.diagonal()[sweep.first])
    chosen = abs(effects[sweep.first]) > hurdles[:, None]
    for term in np.flatnonzero(sweep.widths > 1).tolist():
        own = expansion.term_columns[term]
        spread = np.sqrt(covariance[own, own])[:, None]
        correlation = covariance[np.ix_(own, own)] / spread / spread.T
        wald = effects[own] / spread * np.linalg.lstsq(correlation, effects[own] / spread)[0]
        chosen[term] = wald.mean(axis=0) > cuts[term] ** 2

    if stepwise:
        stand_ins = _contest_places(sweep, effects, covariance, scale.cut(size), chosen)
    else:
        spread = np.sqrt(covariance.diagonal())
        pairs = np.argwhere(abs(covariance) > _INSEPARABLE * np.outer(spread, spread))
        stand_ins = sorted({(a, b) for a, b in expansion.owners[pairs].tolist() if a < b})
    for term, parents in enumerate(expansion.parents):
        if parents:
            chosen[list(parents)] |= chosen[term]
    return Stability(np.count_nonzero(chosen, axis=1) / chosen.shape[1], stand_ins)


def _contest_places(
    sweep: Sweep, effects: Array, covariance: Array, cut: float, chosen: Array
) -> list[tuple[int, int]]:
    """Swaps between terms of one column. Updates `chosen`, and returns the frequent pairs."""
    expansion, stand_ins = sweep.expansion, []
    held = expansion.held(sweep.terms)
    narrow = [t for t in np.flatnonzero(sweep.widths == 1).tolist() if t not in held]
    outside = [t for t in narrow if t not in sweep.terms and expansion.parents[t] <= sweep.terms]
    rivals = np.array(expansion.columns(outside), dtype=int)
    lengths = np.einsum("ij,ij->i", sweep.axes, sweep.axes)
    least, most = (sizes := abs(effects)).min(axis=1), sizes.max(axis=1)
    for term in (t for t in narrow if t in sweep.terms and len(rivals)):
        (own,) = expansion.term_columns[term]
        # With `own` out, a rival's axis gains this multiple of own's.
        mix = sweep.design[rivals] @ sweep.axes[own] / lengths[own]
        joint = lengths[rivals] + mix**2 * lengths[own]
        if (
            (most[rivals] + abs(mix) * most[own]) ** 2 / joint <= least[own] ** 2 / lengths[own]
        ).all():
            continue  # no rival's best replicate comes up to this term's worst
        mixed = effects[rivals] + np.outer(mix, effects[own])
        gains = mixed**2 / joint[:, None]
        replicates = np.flatnonzero(gains.max(axis=0) > effects[own] ** 2 / lengths[own])
        winners = gains[:, replicates].argmax(axis=0)
        variances = covariance[rivals, rivals] + mix * (
            2 * covariance[own, rivals] + mix * covariance[own, own]
        )
        passes = mixed[winners, replicates] ** 2 > cut**2 * variances[winners]
        winning_terms = expansion.owners[rivals[winners[passes]]]
        chosen[term, replicates[passes]] = False
        chosen[winning_terms, replicates[passes]] = True
        frequent = np.flatnonzero(np.bincount(winning_terms) >= _STANDS_IN * effects.shape[1])
        stand_ins += [(term, rival) for rival in frequent.tolist()]
    return stand_ins
