"""The task of `select_each`: regular cells go in batches, and the others one by one."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.batch.fits import Rows, fit, whitening
from dask_evalue.batch.models import Full, full_models
from dask_evalue.batch.row_loops import all_alike, stack
from dask_evalue.design.cells import Cells
from dask_evalue.errors import DataError
from dask_evalue.io.table import Piece
from dask_evalue.models.aliasing import ROUNDING_SHARE, Storage
from dask_evalue.models.glm import GLM
from dask_evalue.models.linear import Linear
from dask_evalue.resampling.dependence.centred import FINE_BINS, LONGEST_SERIES
from dask_evalue.resampling.dependence.means import MOST_UNITS
from dask_evalue.resampling.dependence.rest import MOST_RUNS
from dask_evalue.selection import neighbours, thresholds
from dask_evalue.workflows.batch_outputs import Batch
from dask_evalue.workflows.cells import Outputs, Selector

_VALUES_TO_BUILD = 2**21  # of the design, at once
_VALUES_TO_FIT = 2**21  # the same: enough to pay for a batch's many small calls
_MOST_CELLS_TO_FIT = 128
_MOST_INFLATION = 1e4  # of a variance; beyond it, normal equations would lose too many digits


def select_tile(selector: Selector, tile: Mapping[str, Array]) -> Outputs:
    """`tile` holds each variable by (cell, row)."""
    n_cells, n_rows = next(iter(tile.values())).shape
    edges, parts = np.arange(n_cells + 1) * n_rows, []
    for first, last in _spans(selector, edges):
        piece = {name: values[first:last].ravel() for name, values in tile.items()}
        parts += _select(selector, piece, edges[: last - first + 1], first)
    return _in_order(parts)


def select_cells(selector: Selector, piece: Piece, edges: Array) -> Outputs:
    """`piece` has one cell's rows after another's."""
    parts = []
    for first, last in _spans(selector, edges):
        own = _rows_of(piece, edges[first], edges[last])
        parts += _select(selector, own, edges[first : last + 1] - edges[first], first)
    return _in_order(parts)


def _spans(selector: Selector, edges: Array) -> Iterator[tuple[int, int]]:
    values = edges[:-1] * (len(selector.problem.layout.columns) + 1)
    starts = np.flatnonzero(np.diff(values // _VALUES_TO_BUILD, prepend=-1))
    return pairwise([*starts.tolist(), len(values)])


def _rows_of(piece: Piece, start: int, stop: int) -> Piece:
    return {name: values[start:stop] for name, values in piece.items()}


def _in_order(parts: list[Outputs]) -> Outputs:
    order = np.argsort(np.concatenate([part["cell"] for part in parts]), kind="stable")
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


def _select(selector: Selector, piece: Piece, edges: Array, first: int) -> list[Outputs]:
    parts: list[Outputs] = []
    if _has_batches(selector):
        # Whatever goes wrong here goes wrong again in its own cell, which then says so.
        with np.errstate(all="ignore"), suppress(DataError, np.linalg.LinAlgError):
            parts += _in_batches(selector, Cells.of(selector.builder, piece, edges))
    left = np.ones(len(edges) - 1, dtype=bool)
    for part in parts:
        left[part["cell"]] = False
    if left.any():
        alone = {
            cell: _rows_of(piece, *edges[cell : cell + 2]) for cell in np.flatnonzero(left).tolist()
        }
        parts.append(selector.one_by_one(alone))
    return [part | {"cell": part["cell"] + first} for part in parts]


def _has_batches(selector: Selector) -> bool:
    problem, binding = selector.problem, selector.builder.binding
    options, layout = problem.options, problem.layout
    return (
        type(problem.family) in (Linear, GLM)
        and len(layout.terms) == len(layout.columns) < MOST_UNITS - 2
        and len(layout.columns) <= min(problem.limits["columns"], options.n_resamples // 2 - 1)
        and not any(layout.parents)
        and not (problem.structures or binding.groups or selector.time_block)
        and not (binding.axes.station or binding.axes.place)
        and neighbours.applies(problem.rule)
        and options.scheme in ("auto", "normal")
        and options.screen in ("auto", None)
        and (options.search == "stepwise" or options.rate is not None)
        and options.tau == "auto"
        and not (options.paper or options.refit or options.tune)
    )


def _in_batches(selector: Selector, cells: Cells) -> Iterator[Outputs]:
    """Cells go together if the same of their columns vary."""
    problem, layout = selector.problem, selector.problem.layout
    storage = Storage(cells.columns.low, cells.columns.high, layout.single, layout.step)
    regular, varying = _regular(selector, cells), ~storage.useless(layout.intercept)
    in_time = selector.in_order or cells.block.time is not None
    forced = np.isin(layout.owners, list(problem.forced))
    for pattern in np.unique(varying[regular], axis=0):
        if not (pattern & ~forced).any():
            continue
        columns = np.concatenate([np.flatnonzero(pattern & own) for own in (forced, ~forced)])
        batch = Batch(selector, cells, columns, int(np.sum(pattern & ~forced)), in_time)
        members = np.flatnonzero(regular & (varying == pattern).all(axis=1))
        everything = np.ones((1, len(columns) + layout.intercept), dtype=bool)
        fitted: list[tuple[Array, Rows, Full]] = []
        for own in _alike(cells.counts[members], len(columns) + 1):
            with suppress(np.linalg.LinAlgError):
                rows = _stack(selector, cells, members[own], columns)
                own, rows = _only(
                    members[own], rows, _well_posed(rows, storage, members[own], columns)
                )
                while len(own) and not (whole := fit(rows, everything)).regular.all():
                    own, rows = _only(own, rows, whole.regular)
                if len(own):
                    fitted.append((own, rows, full_models(rows, whole, in_time)))
        yield from batch.outputs(fitted)


def _only(cells: Array, rows: Rows, kept: Array) -> tuple[Array, Rows]:
    kept = np.broadcast_to(kept, cells.shape)
    return cells[kept], rows if kept.all() else rows.take(np.flatnonzero(kept))


def _regular(selector: Selector, cells: Cells) -> Array:
    problem, n = selector.problem, cells.counts
    size = len(problem.layout.columns) + problem.layout.intercept
    low, high = cells.response.low[:, 0], cells.response.high[:, 0]
    regular = (n > size + 2) & (size <= thresholds.CROWDED * n) & (n <= LONGEST_SERIES)
    regular &= (cells.finest > 2 / FINE_BINS) & (
        high - low > 1e-7 * np.maximum(abs(low), abs(high))
    )
    if type(problem.family) is Linear:
        return regular & (n * size**2 < thresholds.CHEAP_LEVERAGES)
    for cell in np.flatnonzero(regular):
        try:
            problem.family.check_response(low[cell], high[cell], "")
        except DataError:
            regular[cell] = False
    return regular & ((n >= thresholds.AMPLE_ROWS * size) | (problem.options.rate is not None))


def _alike(counts: Array, width: int) -> Iterator[Array]:
    """Cells of one length, or all so long that their times are summed into equally many runs."""
    order = np.argsort(counts, kind="stable")
    kinds = np.where(counts < MOST_RUNS, counts, -np.floor(4 * np.log2(counts)))[order]
    for own in np.split(order, np.flatnonzero(np.diff(kinds)) + 1):
        most = np.clip(_VALUES_TO_FIT // (counts[own[-1]] * width), 1, _MOST_CELLS_TO_FIT)
        yield from np.array_split(own, -(-len(own) // most))


def _stack(selector: Selector, cells: Cells, own: Array, columns: Array) -> Rows:
    block, counts, intercept = cells.block, cells.counts[own], selector.problem.layout.intercept
    if block.weights is not None:
        weights = cells.stacked(block.weights, own, 0)
    else:
        weights = 1.0 * (np.arange(counts.max()) < counts[: None if np.ptp(counts) else 1, None])
    stored, starts = np.ascontiguousarray(block.X.T), cells.starts[own]
    shared = len(weights) == 1 and all_alike(stored, starts, counts[0])
    X = np.empty((1 if shared else len(own), intercept + len(columns), counts.max()))
    mean = np.zeros(X.shape[:2])
    stack(stored, columns, starts, counts, weights, X, mean)
    offset = np.zeros((1, 1)) if block.offset is None else cells.stacked(block.offset, own)
    model = selector.problem.family
    assert isinstance(model, Linear | GLM)
    y, weighted = cells.stacked(block.y, own), block.weights is not None
    return Rows(model, intercept, weighted, X, mean, y, weights, offset, counts)


def _well_posed(rows: Rows, storage: Storage, own: Array, columns: Array) -> Array:
    """By cell, whether no column is near to being aliased."""
    whiten = whitening(rows.gram, np.ones((1, rows.X.shape[1]), dtype=bool))
    precision, squares, mean = (
        values[:, rows.intercept :]
        for values in (np.vecdot(whiten, whiten), rows.gram.diagonal(0, 1, 2), rows.mean)
    )
    weight, at = rows.weights.sum(axis=1, keepdims=True), np.ix_(own, columns)
    stored = Storage(
        storage.low[at], storage.high[at], storage.single[columns], storage.step[columns]
    )
    rounding = stored.rounding(np.sqrt(squares + weight * mean**2), weight, stored.single)
    distinct = np.vecdot(precision, rounding**2) <= ROUNDING_SHARE
    return distinct & ((precision * squares).max(axis=1) < _MOST_INFLATION)
