"""Compiled loops over the cells' replicates, which are by cell, term and replicate."""

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.compiling import compiled


@compiled
def mean_depths(new: Array, own: Array, zero: Array, inside: Array, depths: Array) -> None:
    """Fills `depths`, by cell and term, with the e-value without the term and that with it."""
    count = new.shape[2]
    distance = np.empty(count)  # 1 + d², in the model's cloud
    for cell in range(len(new)):
        for r in range(count):
            distance[r] = 1
        for term in range(new.shape[1]):
            if inside[cell, term]:
                part = new[cell, term]
                for r in range(count):
                    distance[r] += part[r] * part[r]
        for term in range(new.shape[1]):
            part, u, outside = new[cell, term], own[cell, term], 1.0 - inside[cell, term]
            without = with_term = 0.0
            for r in range(count):
                near = distance[r] + outside * part[r] * part[r]
                without += 1 / (near - u[r] * u[r] + zero[cell, term])
                with_term += 1 / near
            depths[cell, term, 0], depths[cell, term, 1] = without / count, with_term / count


@compiled
def chosen_shares(
    effects: Array,
    hurdles: Array,
    contested: Array,
    mix: Array,
    joint: Array,
    passing: Array,
    shares: Array,
) -> None:
    """Fills `shares`. The arrays between are by cell, term and rival; the diagonal of `joint` has
    each term's own squared length.
    """
    size, count = effects.shape[1:]
    chosen = np.empty((size, count), np.uint8)
    best, winner = np.empty(count), np.empty(count, np.int64)
    for cell in range(len(effects)):
        for term in range(size):
            own, hurdle, kept = effects[cell, term], hurdles[cell, term], chosen[term]
            for r in range(count):
                kept[r] = abs(own[r]) > hurdle
        for term in range(size):
            own, rivals = effects[cell, term], 0
            for rival in range(size):
                if not contested[cell, term, rival]:
                    continue
                if not rivals:
                    scale = 1 / joint[cell, term, term]
                    for r in range(count):
                        best[r], winner[r] = own[r] * own[r] * scale, -1
                other, multiple = effects[cell, rival], mix[cell, term, rival]
                rivals, scale = rivals + 1, 1 / joint[cell, term, rival]
                for r in range(count):
                    gain = (other[r] + multiple * own[r]) ** 2 * scale
                    winner[r] = rival if gain > best[r] else winner[r]
                    best[r] = gain if gain > best[r] else best[r]
            for r in range(count if rivals else 0):
                if winner[r] >= 0 and best[r] > passing[cell, term, winner[r]]:
                    chosen[term, r], chosen[winner[r], r] = 0, 1
        for term in range(size):
            kept, total = chosen[term], 0
            for r in range(count):
                total += int(kept[r])
            shares[cell, term] = total / count
