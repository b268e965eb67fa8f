"""The arithmetic of screening. Nothing here is of size p × p."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.models.protocol import Estimate
from dask_evalue.selection import thresholds

_SPANNED = 1e-9  # the share of a column's variance under which a model already holds it


def score_sums(fit: Estimate, block: Block, X: Array) -> tuple[Array, Array, Array]:
    """What `score_statistics` needs of the candidate columns X, given the small model `fit`."""
    own, _, scores, information = fit.regressions(block)
    sums = []
    for score, weights in zip(scores.T, information.T, strict=True):
        weighted = own * weights[:, None]
        squares = np.einsum("i,ij,ij->j", weights, X, X)
        sums.append((np.column_stack([score, weighted]).T @ X, squares, own.T @ weighted))
    return tuple(map(np.array, zip(*sums, strict=True)))  # type: ignore[return-value]


def score_statistics(sums: tuple[Array, Array, Array]) -> Array:
    """The fall in the loss from adding each column. With no model, this ranks by correlation."""
    total = np.zeros(sums[1].shape[1])
    for products, squares, gram in zip(*sums, strict=True):
        scales = np.sqrt(gram.diagonal())[:, None]
        shared = products[1:] / scales
        left = squares - np.sum(shared * np.linalg.solve(gram / scales / scales.T, shared), 0)
        total += products[0] ** 2 / np.where(left > _SPANNED * squares, left, np.inf)
    return total


def rank_sums(edges: Array, block: Block, X: Array) -> tuple[Array, Array, Array]:
    """What `rank_statistics` needs: X added up within slices of the response."""
    slices = block.weighted(np.searchsorted(edges, block.y)[:, None] == np.arange(len(edges) + 1))
    squares = np.einsum("ij,ij->j", block.weighted(X), X)
    return slices.sum(axis=0), slices.T.astype(float) @ X, squares


def rank_statistics(sums: tuple[Array, Array, Array]) -> Array:
    """SIRS: the mean over y of E[x · 1(Y < y)]², for standardised x."""
    weights, totals, squares = sums
    total = weights.sum()
    mean = totals.sum(axis=0) / total
    variance = squares / total - mean**2
    below = np.cumsum(totals - np.outer(weights, mean), axis=0)[:-1] / total
    return weights[1:] @ below**2 / total / np.where(variance > 0, variance, np.inf)


def fill(
    ranked: Iterable[int],
    widths: Array,
    parents: Sequence[frozenset[int]],
    room: int,
    kept: set[int],
) -> None:
    """Add terms to `kept` in order, each with its parents, while `room` columns hold them."""
    used = int(widths[list(kept)].sum())
    for term in ranked:
        if used >= room:
            return
        new = ({term} | parents[term]) - kept
        if used + (extra := int(widths[list(new)].sum())) <= room:
            kept |= new
            used += extra


def subset_path(
    gram: Array, forced: list[int], most: int, cost: Callable[[float, int], float]
) -> list[list[int]]:
    """Good subsets of each size, by adding and swapping, up to the cheapest.

    The last row of `gram` is the response's. `cost` takes a residual sum of squares and a size.
    """
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    gram = gram / np.outer(norms, norms)
    path: list[list[int]] = []
    costs: list[float] = []
    model: list[int] = []
    left_behind: set[frozenset[int]] = set()
    while len(model) <= most and len(costs) - np.argmin([*costs, np.inf]) <= thresholds.PATIENCE:
        try:
            rss, addition, swap = _moves(gram, forced, model)
        except np.linalg.LinAlgError:  # a separated fit leaves weight on only a few rows
            break
        if swap and frozenset(model) not in left_behind:  # rounding must not swap in circles
            left_behind.add(frozenset(model))
            model[swap[0]] = swap[1]
            continue
        path.append(sorted(model))
        costs.append(cost(max(rss, 1e-14), len(model)))
        if addition is None:
            break
        model.append(addition)
    return path[: np.argmin([*costs, np.inf]) + 1] or [[]]


def _moves(
    gram: Array, forced: list[int], model: list[int]
) -> tuple[float, int | None, tuple[int, int] | None]:
    """The model's residual sum of squares, the best column to add, and any swap that helps."""
    inside = forced + model
    inverse = np.linalg.inv(gram[np.ix_(inside, inside)])
    loadings = inverse @ gram[inside]
    left = gram.diagonal() - np.einsum("ij,ij->j", gram[inside], loadings)
    shared = gram[-1] - gram[inside, -1] @ loadings
    usable = left[:-1] > _SPANNED
    if not usable.any() or left[-1] < 1e-13:
        return left[-1], None, None
    addition = int(np.argmax(shared[:-1] ** 2 / np.where(usable, left[:-1], np.inf)))
    if not model:
        return left[-1], addition, None
    # Taking a column out gives back its own direction, on which each column has a component.
    freed = (loadings / np.sqrt(inverse.diagonal())[:, None])[len(forced) :]
    spare = np.where(usable, left[:-1] + freed[:, :-1] ** 2, np.inf)
    gains = (shared[:-1] + freed[:, :-1] * freed[:, -1:]) ** 2 / spare - freed[:, -1:] ** 2
    place, column = np.unravel_index(gains.argmax(), gains.shape)
    helps = gains[place, column] > 1e-6 * left[-1]
    return left[-1], addition, (int(place), int(column)) if helps else None
