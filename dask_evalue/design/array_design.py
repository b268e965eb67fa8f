"""The design of `select_arrays`: each column of X is a term."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.task_spec import Task
from scipy import sparse

from dask_evalue.arrays import Array
from dask_evalue.block import Block
from dask_evalue.design.outliers import Outliers, sample_rows
from dask_evalue.design.protocol import GROUPS, Layout, finish
from dask_evalue.design.summary import DataSummary, Range
from dask_evalue.errors import listing
from dask_evalue.io.axes import Axes, given_axes
from dask_evalue.io.frames import describe, refuse_duplicates
from dask_evalue.io.labels import Labels, label_keys
from dask_evalue.io.stored import Aligned, check_indexes, is_instance, unwrap
from dask_evalue.io.table import Partitions, Piece, Scan
from dask_evalue.io.variables import Codes, as_labels, as_numbers, has_long_integers, missing_rows
from dask_evalue.settings import limit

_VECTORS = ("y", "weights", "offset", "groups", "strata")


@dataclass(frozen=True)
class ArrayBuilder:
    """A piece is a dict with X, y and any of weights, offset, groups and the axes' columns."""

    response: str
    names: Sequence[str]  # of the piece's columns
    codes: Codes
    axes: Axes
    excluded: Array = field(default_factory=lambda: np.empty(0, int))  # gaps in other tiles
    clean: bool = False

    def knowing(self, summary: DataSummary) -> "ArrayBuilder":
        return replace(self, clean=not summary.n_dropped)

    def __call__(self, piece: Piece, start: int, summary: DataSummary | None) -> Block:
        X = read_matrix(piece["X"], self.names, self.codes)
        others = {role: self._vector(role, piece[role]) for role in _VECTORS if role in piece}
        axes: dict[str, Any] = self.axes.read(piece)
        positions = np.arange(start, start + len(X))
        ranges = None if self.clean and not summary else Range.of(X)
        if ranges is not None:
            incomplete = self._incomplete(X, ranges, others, positions, summary)
            if incomplete.any():
                X, positions = X[~incomplete], positions[~incomplete]
                others = {role: values[~incomplete] for role, values in others.items()}
                axes = {name: values[~incomplete] for name, values in axes.items()}
                ranges = Range.of(X) if summary else None
        groups = others.pop("groups", None)
        if "strata" in others:
            others["strata"] = label_keys(others["strata"])
        keys = None if groups is None else label_keys(groups)
        block = Block(X, positions=positions, groups=keys, **others, **axes)
        if summary and ranges is not None:
            summary.lengths, summary.columns = [len(piece["y"])], ranges
            summary.n_dropped = len(piece["y"]) - len(X)
            with_response = Range.join([ranges, Range.of(block.y[:, None])])
            rows = sample_rows(len(X))
            sample = np.column_stack([X[rows], block.y[rows]])
            summary.outliers = Outliers.of([*X.T, block.y], with_response, sample)
            if groups is not None:
                summary.labels[GROUPS] = Labels.of([groups], keys)
        return finish(block, self.names, self.response, summary)

    def _vector(self, role: str, stored: Any) -> Any:
        stored = stored[:, 0] if stored.ndim == 2 else stored
        name = self.response if role == "y" else role
        codes = (*self.codes.get(None, ()), *self.codes.get(name, ()))
        if role not in ("groups", "strata"):
            return as_numbers(stored, codes, name).astype(float, copy=False)
        if stored.dtype.kind in "biuf" and not has_long_integers(stored):
            return as_numbers(stored, codes, name)
        return as_labels(stored, codes)

    def _incomplete(
        self,
        X: Array,
        ranges: Range,
        others: dict[str, Any],
        positions: Array,
        summary: DataSummary | None,
    ) -> Array:
        incomplete = np.isin(positions, self.excluded)
        columns = [(self.names[j], X[:, j]) for j in np.flatnonzero(np.isnan(ranges.low)).tolist()]
        named = [(self.response if role == "y" else role, v) for role, v in others.items()]
        for name, values in columns + named:
            if (rows := missing_rows(values)) is not None:
                incomplete |= rows
                if summary:
                    summary.count(summary.missing, name, rows)
        return incomplete


def read_matrix(stored: Any, names: Sequence[str], codes: Codes) -> Array:
    X = as_numbers(
        stored.toarray() if sparse.issparse(stored) else stored, codes.get(None, ()), "X"
    )
    own = [j for j, name in enumerate(names) if name in codes] if codes.keys() - {None} else []
    if own:
        X = X.astype(float)
        for j in own:
            X[:, j] = as_numbers(X[:, j], codes[names[j]], names[j])
    return X


class ArrayDesign:
    """Past the limit on the full model's columns, X is read in tiles and never as whole rows."""

    def __init__(
        self,
        values: Mapping[str, Any],
        names: Sequence[str] | None,
        intercept: bool,
        codes: Codes,
        compute: Callable[..., tuple],
    ) -> None:
        check_indexes(values)
        arrays = _with_known_sizes(values, compute)
        self.layout = _layout(values, arrays, names, intercept)
        known = {None, self.layout.response, *self.layout.columns, *values} - {"X"}
        if unknown := [name for name in codes if name not in known]:
            raise ValueError(f"na_values must name columns of X, but has {listing(unknown)}.")
        columns = {role: describe(array.dtype, _first(array)) for role, array in arrays.items()}
        self.axes = axes = given_axes(columns, codes)
        width = len(self.layout.columns)
        self.aligned = Aligned(arrays, tiled=width > limit("columns"))
        self.tiles = np.split(np.arange(width), np.cumsum(self.aligned.widths)[:-1])
        self.builder = ArrayBuilder(self.layout.response, self.layout.columns, codes, axes)
        self._wide_doubts: list[str] = []
        self._wide_ranges: list[Range] = []
        self._wide_missing: dict[str, int] = {}

    def source(self, columns: Array | None = None) -> tuple[Partitions, ArrayBuilder]:
        aligned, roles = self.aligned, tuple(self.aligned.arrays)
        nodes = [
            Task(
                None,
                _piece,
                roles,
                *(aligned.node(r, i, columns if r == "X" else None) for r in roles),
            )
            for i in range(len(aligned.lengths))
        ]
        builder = self.builder
        if columns is not None:
            builder = replace(builder, names=[builder.names[j] for j in columns])
        in_memory = not any(hasattr(array, "chunks") for array in aligned.arrays.values())
        return Partitions(nodes, aligned.graph, aligned.lengths, in_memory), builder

    def lengths(self, scan: Scan) -> Sequence[int]:
        return self.aligned.lengths

    def ranges(self, summary: DataSummary) -> Range:
        assert summary.columns is not None
        return Range.join(self._wide_ranges) if self._wide_ranges else summary.columns

    def doubts(self, summary: DataSummary) -> list[str]:
        if len(self.tiles) > 1:
            summary.missing |= self._wide_missing
            return self._wide_doubts
        names = [*self.layout.columns, self.layout.response]
        return summary.outliers.warnings(names) if summary.outliers else []

    def align_tiles(self, scan: Scan) -> None:
        """Find the rows that any tile lacks, so that all tiles can leave out the same ones."""
        if len(self.tiles) == 1:
            return
        nodes = []
        for index, tile in enumerate(self.tiles):
            partitions, builder = self.source(tile)
            starts = zip(partitions.nodes, self.aligned.starts, strict=False)
            nodes += [Task(None, _summarise_tile, index, builder, *pair) for pair in starts]
        gaps, summaries = scan("levels", Partitions(nodes, self.aligned.graph), lambda found: found)
        self.builder = replace(self.builder, excluded=np.unique(np.concatenate(gaps)))
        for index, tile in enumerate(self.tiles):
            names = [*(self.layout.columns[j] for j in tile), self.layout.response]
            self._wide_doubts += summaries[index].outliers.warnings(names)
            self._wide_missing |= summaries[index].missing
            self._wide_ranges.append(summaries[index].columns)
            summaries[index].verify()
        self._wide_doubts = list(dict.fromkeys(self._wide_doubts))


def _first(array: Any) -> Array | None:
    return array[:100].ravel() if isinstance(array, np.ndarray) and array.dtype == object else None


def _piece(roles: Sequence[str], *arrays: Any) -> Piece:
    return dict(zip(roles, arrays, strict=True))


def _summarise_tile(
    index: int, builder: ArrayBuilder, piece: Piece, start: int
) -> tuple[list, dict]:
    summary = DataSummary([])
    kept = builder(piece, start, summary).positions
    return [np.setdiff1d(start + np.arange(len(piece["y"])), kept, True)], {index: summary}


def _with_known_sizes(values: Mapping[str, Any], compute: Callable[..., tuple]) -> dict[str, Any]:
    """Unknown chunk sizes are counted, which is the only way to line rows up without a guess."""
    arrays = {role: unwrap(value, role) for role, value in values.items()}
    unknown = {role: array for role, array in arrays.items() if np.isnan(array.shape[0])}
    if not unknown:
        return arrays
    import dask.array as da

    frames = {role: v for role, v in values.items() if hasattr(v, "map_partitions")}
    sizes, indexes = compute(
        {role: [dask.delayed(len)(b) for b in _first_column(a)] for role, a in unknown.items()},
        {role: [dask.delayed(_digest)(p) for p in f.to_delayed()] for role, f in frames.items()},
    )
    if len({sum(digests) for digests in indexes.values()}) > 1 or (
        len({tuple(sizes[role]) for role in frames}) == 1
        and len(set(map(tuple, indexes.values()))) > 1
    ):
        raise ValueError(
            f"{' and '.join(frames)} must have the same index, but theirs differ. Join them into "
            "one frame, and use select()."
        )
    for role, array in unknown.items():
        chunks = (tuple(sizes[role]), *array.chunks[1:])
        arrays[role] = da.Array(
            array.dask, array.name, chunks, meta=da.utils.meta_from_array(array)
        )
    return arrays


def _first_column(array: Any) -> Array:
    return array.to_delayed().reshape(array.numblocks[0], -1)[:, 0]


def _digest(frame: Any) -> int:
    """Of the index: the same for the same labels, however they are split."""
    return int((pd.util.hash_pandas_object(frame.index).to_numpy() >> np.uint64(32)).sum())


def _layout(
    values: Mapping[str, Any],
    arrays: Mapping[str, Any],
    names: Sequence[str] | None,
    intercept: bool,
) -> Layout:
    for role, array in arrays.items():
        if not (array.ndim == 2 if role == "X" else array.shape[1:] in ((), (1,))):
            wanted = "(rows, columns)" if role == "X" else "(rows,)"
            raise ValueError(f"{role} must have shape {wanted}, but it has {array.shape}.")
    X, width = values["X"], arrays["X"].shape[1]
    if names is None and is_instance(X, "xarray", "DataArray"):
        names = X.indexes.get(X.dims[1])
    names = getattr(X, "columns", None) if names is None else names
    names = [f"x{j}" for j in range(width)] if names is None else [str(name) for name in names]
    if len(names) != width:
        raise ValueError(f"names must have one name for each of {width} columns, not {len(names)}.")
    refuse_duplicates([*names, *["Intercept"] * intercept], "X, with its intercept,")
    dtypes = X.dtypes if hasattr(X, "columns") else [arrays["X"].dtype] * width
    response = getattr(values["y"], "name", None) if hasattr(values["y"], "index") else None
    return Layout(
        response=response if isinstance(response, str) else "y",
        intercept=intercept,
        terms=names,
        columns=names,
        owners=np.arange(width),
        parents=[frozenset()] * width,
        single=np.array([dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes], bool),
        step=np.zeros(width),
    )
