"""Compiled loops over the cells' rows. X is by cell, column and row, or is one for all cells."""

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.compiling import compiled

_TILE = 256  # rows, so that all their columns stay in the nearest cache


@compiled
def stack(
    stored: Array,
    columns: Array,
    starts: Array,
    counts: Array,
    weights: Array,
    X: Array,
    mean: Array,
) -> None:
    """Fills X from `stored`, which is by column and row. An intercept centres X."""
    lead = X.shape[1] - len(columns)
    for cell in range(len(X)):
        count, weight, total = counts[cell], weights[cell % len(weights)], 0.0
        for row in range(count):
            total += weight[row]
            X[cell, 0, row] = 1
        for place in range(len(columns)):
            source, own = stored[columns[place], starts[cell] :], X[cell, lead + place]
            centre = 0.0
            for row in range(count * lead):
                centre += source[row] * weight[row]
            mean[cell, lead + place] = centre = centre / total
            for row in range(count):
                own[row] = source[row] - centre
        for place in range(X.shape[1]):
            for row in range(count, X.shape[2]):
                X[cell, place, row] = 0


@compiled
def all_alike(stored: Array, starts: Array, count: int) -> bool:
    """Whether every cell has the first one's columns."""
    for start in starts:
        for column in stored:
            first, own, apart = column[starts[0] :], column[start:], 0
            for row in range(count):
                apart += first[row] != own[row]
            if apart:
                return False
    return True


@compiled
def weighted_grams(X: Array, weights: Array, grams: Array) -> None:
    """Adds to `grams`, taking four products from each reading of a column."""
    last, scaled = X.shape[1] - 1, np.empty(_TILE)
    for cell in range(len(grams)):
        own, gram = X[cell % len(X)], grams[cell]
        for start in range(0, X.shape[2], _TILE):
            weight = weights[cell % len(weights), start : start + _TILE]
            for i in range(last + 1):
                column = own[i, start:]
                for row in range(len(weight)):
                    scaled[row] = weight[row] * column[row]
                for j in range(i, last + 1, 4):
                    a, b = own[j, start:], own[min(j + 1, last), start:]
                    c, d = own[min(j + 2, last), start:], own[min(j + 3, last), start:]
                    p = q = r = s = 0.0
                    for row in range(len(weight)):
                        p += scaled[row] * a[row]
                        q += scaled[row] * b[row]
                        r += scaled[row] * c[row]
                        s += scaled[row] * d[row]
                    for step in range(min(4, last + 1 - j)):
                        gram[i, j + step] += (p, q, r, s)[step]
        for i in range(last + 1):
            for j in range(i):
                gram[i, j] = gram[j, i]


@compiled
def leverages(X: Array, influence: Array, information: Array, hat: Array, fourth: Array) -> None:
    """From H⁻¹x by row, adds to `hat`, and fills `fourth` with Σ (H⁻¹x)⁴ information² (1 - h)."""
    for cell in range(len(influence)):
        own, weight, h = X[cell % len(X)], information[cell % len(information)], hat[cell]
        for i in range(len(own)):
            column, image = own[i], influence[cell, i]
            for row in range(len(h)):
                h[row] += weight[row] * column[row] * image[row]
        for i in range(len(own)):
            image, total = influence[cell, i], 0.0
            for row in range(len(h)):
                total += (image[row] * image[row] * weight[row]) ** 2 * (1 - h[row])
            fourth[cell, i] = total


@compiled
def sums_in_time(
    X: Array, information: Array, score: Array, counts: Array, units: Array, runs: Array
) -> None:
    """By cell, `units` gets the sums of information · x, of information and of the score in each of
    a few equal runs of rows. `runs` adds up finer runs of x · score, both less their unit's mean.
    """
    size, n_units, n_runs = X.shape[1], units.shape[1], runs.shape[1]
    centre = np.empty(size)
    for cell in range(len(counts)):
        own, weight = X[cell % len(X)], information[cell % len(information)]
        residual, count, stop, run = score[cell], counts[cell], 0, 0
        for unit in range(n_units):
            start, stop = stop, ((unit + 1) * count + n_units - 1) // n_units
            sums, w, e = units[cell, unit], weight[start:stop], residual[start:stop]
            total_w = total_e = 0.0
            for row in range(len(w)):
                total_w += w[row]
                total_e += e[row]
            sums[size], sums[size + 1] = (total_w := max(total_w, 1e-300)), total_e
            for i in range(size):
                column, total = own[i, start:], 0.0
                for row in range(len(w)):
                    total += w[row] * column[row]
                sums[i], centre[i] = total, total / total_w
            for row in range(start, stop):
                run += row * n_runs >= (run + 1) * count
                left, target = residual[row] - weight[row] * total_e / total_w, runs[cell, run]
                for i in range(size):
                    target[i] += (own[i, np.uint64(row)] - centre[i]) * left
