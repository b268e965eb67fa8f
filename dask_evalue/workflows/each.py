"""`select_each`."""

import atexit
import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task

from dask_evalue._version import __version__
from dask_evalue.block import Block
from dask_evalue.design.binding import Binding
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.series.extending import stored_columns
from dask_evalue.design.series.stations import label_columns
from dask_evalue.errors import listing, warn
from dask_evalue.execution import checkpoint
from dask_evalue.execution.plan import Plan
from dask_evalue.execution.runner import Runner
from dask_evalue.formula.history import Window
from dask_evalue.io.archive.stations import station_coordinates
from dask_evalue.io.archive.table import ArchiveTable
from dask_evalue.io.table import Piece, Table, piece_length
from dask_evalue.io.variables import find_variable
from dask_evalue.models.moments import Moments
from dask_evalue.options import INDEPENDENT, Options
from dask_evalue.procedure.analysis import Sets, find_sets, set_of
from dask_evalue.results.cell_models import CellModel, writable
from dask_evalue.results.equations import FormulaModel
from dask_evalue.workflows import batching, cells, regrouping
from dask_evalue.workflows.cells import Selector
from dask_evalue.workflows.setup import data_identity, open_and_bind, open_checkpoint, pose

_STAGE = "select-each"
_RESERVED = ("term", "column", "set", "term_set", *cells.DIMENSIONS)


@dataclass(frozen=True)
class Tasks:
    """A function and its arguments for each chunk of the result."""

    plan: Plan
    calls: Mapping[Any, tuple[Any, ...]]
    chunks: tuple[tuple[int, ...], ...]
    shape: tuple[int, ...]  # along `by`, which the chunks may have flattened
    coords: dict[Any, Any]
    folder: Path | None = None  # of staged data


def select_by(
    formula: str,
    data: Any,
    by: str | Sequence[str],
    time_block: Any,
    options: Options,
    window: Window | None = None,
) -> xr.Dataset:
    """With a `window`, only its rows are fitted and learnt from."""
    by = [by] if isinstance(by, str) else list(by)
    _check(by, time_block, options)
    if time_block is None:
        independent: Any = {name: None for name in INDEPENDENT if _is_auto(options, name)}
        options = replace(options, **independent)
    with Runner(options.client, options.progress) as runner:
        reading = {"not_in_dot": by, "also_read": window[:1] if window else ()}
        table, binding = open_and_bind(formula, data, options, runner, True, window, **reading)
        grouped = bool(binding.groups or binding.formula.random)
        if grouped and isinstance(time_block, int):
            raise ValueError("Groups and random terms set the units already. Omit time_block.")
        grouping = {name: find_variable(name, table.columns, options.na_values) for name in by}
        tiled = isinstance(table, ArchiveTable) and set(by) <= set(table.dataset.dims)
        extra = [] if tiled else [variable.column for variable in grouping.values()]
        names = list(dict.fromkeys([*binding.columns, *extra]))
        labels = {name for name in extra if table.columns[name].kind == "text"}
        partitions = table.partitions(names, binding.only_labels | labels)
        if options.checkpoint is not None:
            identity = {"formula": formula, "by": by, "time_block": time_block}
            identity["data"] = data_identity(data, table, partitions, runner)
            runner.resume_from(open_checkpoint(options, runner, **identity))

        design = FormulaDesign.learn(binding, table, partitions, runner.scan)
        in_order = not grouped and (_is_auto(options, "time") or isinstance(time_block, int))
        problem = pose(design, options.portable(), warn)
        length = time_block if isinstance(time_block, int) else None
        selector = Selector(design.builder, problem, length, in_order, _sets(design, table, by))
        if tiled:
            tasks = _over_tiles(selector, table, binding, by, runner)
        else:
            grid = regrouping.find_grid(grouping, partitions, runner)
            plan, batches = Plan(_STAGE, partitions.graph), grid.batches(len(names), runner.width)
            parts = regrouping.regroup(plan, grid, partitions, batches)
            work = partial(regrouping.select_batch, replace(selector, n_cells=prod(grid.shape)))
            calls = {(i,): (work, batch, *parts[i]) for i, batch in enumerate(batches)}
            coords: dict[str, Any] = dict(zip(by, grid.labels, strict=True))
            for name in by:
                coords = station_coordinates(table, name, coords[name], runner.scan) | coords
            tasks = Tasks(plan, calls, (tuple(map(len, batches)),), grid.shape, coords)
        result = _dataset(selector, tasks, by, runner, eager=options.progress is True)
    result.attrs = {"formula": formula, "dask_evalue_version": __version__}
    if tiled:
        labelled_by = label_columns(table.dataset, by)  # type: ignore[attr-defined]
        grouping = {name: find_variable(name, table.columns, {}) for name in labelled_by}
    fitted, link = FormulaModel.of(design, options.match), problem.family.link
    model = CellModel(
        fitted, link, bool(problem.naming.leading), grouping, "offset" in options.arrays
    )
    result = model.stored_in(result, getattr(table, "dataset", None))
    variables = {**binding.variables, **(design.history.inputs if design.history else {})}
    units = {name: variable.units for name, variable in variables.items() if variable.units}
    result.attrs |= {"variable_units": json.dumps(units)} if units else {}
    result.attrs |= {"match": options.match} if options.match else {}
    # A lazy Dataset goes to whichever client is the default, so any other must start it now.
    default = getattr(dask.base.get_scheduler(), "__self__", None)
    return result if options.client in (None, default) else options.client.persist(result)


def _is_auto(options: Options, name: str) -> bool:
    return isinstance(getattr(options, name), str) and getattr(options, name) == "auto"


def _check(by: list[str], time_block: Any, options: Options) -> None:
    if not by or len(set(by)) < len(by) or set(by) & set(_RESERVED):
        raise ValueError(
            f"by must list distinct dimensions or columns other than {listing(_RESERVED, 99)}, "
            f"but it is {by!r}."
        )
    counted = isinstance(time_block, int) and not isinstance(time_block, bool) and time_block > 0
    if not counted and time_block not in ("auto", None):
        raise ValueError(
            f"time_block must be 'auto', None or a count of steps, not {time_block!r}."
        )
    if options.validation is not None:
        raise ValueError("select_each has no held-out data for each cell. Use tune='cv' or 'ebic'.")


def _sets(design: FormulaDesign, table: Table, by: list[str]) -> Sets:
    """A map has one list of sets: those declared, and those among the terms that all cells share.

    Shared variables, such as indices, are small, so they are read here and now.
    """
    builder, layout = design.builder, design.layout
    dataset, variables = getattr(table, "dataset", None), builder.encoder.variables
    declared = {term for terms in layout.sets.values() for term in terms}

    def is_shared(name: str) -> bool:
        stored = stored_columns(table, [variables[name].column])[1]
        return dataset is not None and not any(set(by) & {c, *dataset[c].dims} for c in stored)

    used = {
        index: [name for factor in term.factors for name in factor.variables]
        for index, term in enumerate(builder.terms)
        if builder.encoder.width(term) == 1 and term.name not in declared
        if not any(factor in builder.encoder.levels for factor in term.factors)
    }
    used = {index: names for index, names in used.items() if all(map(is_shared, names))}
    if len(used) < 2:
        return find_sets(layout, np.empty(0, dtype=int), np.empty((0, 0)))
    names = {name for own in used.values() for name in own}

    def moments(piece: Piece) -> Moments | None:
        values, count = builder.encoder.read(piece, names), piece_length(piece)
        X = builder.encoder.matrix([builder.terms[index] for index in used], values, count)
        X = X[np.isfinite(X).all(axis=1)]
        return Moments.of(Block(X, np.zeros(len(X)), np.arange(len(X)))) if len(X) else None

    partitions = table.partitions(sorted({variables[name].column for name in names}))
    with dask.config.set(scheduler="synchronous"), Runner() as here:
        found = here.scan("sets", partitions, moments)
    gram = found.gram[:-1, :-1] if found else np.eye(len(used))
    return find_sets(layout, np.array(list(used)), gram)


def _over_tiles(
    selector: Selector, table: Table, binding: Binding, by: list[str], runner: Runner
) -> Tasks:
    assert isinstance(table, ArchiveTable)
    dataset = table.dataset
    tiles = table.tiles(binding.columns, by, regrouping.CELLS_PER_TASK, runner.scratch)
    if len(tiles.rest) != 1 and not binding.axes.time:
        if selector.time_block:
            raise ValueError(f"time_block needs a time among each cell's dimensions, {tiles.rest}.")
        selector = replace(selector, in_order=False)
    plan, shape = Plan(_STAGE, tiles.graph), tuple(map(sum, tiles.chunks))
    selector = replace(selector, n_cells=prod(shape))
    work = plan.share(partial(batching.select_tile, selector), len(tiles.nodes))
    coords = {
        name: writable(coord)
        for name, coord in dataset.coords.items()
        if set(coord.dims) <= set(by) and name not in _RESERVED
    }
    calls = {index: (work, node) for index, node in tiles.nodes.items()}
    return Tasks(plan, calls, tiles.chunks, shape, coords, tiles.folder)


def _dataset(
    selector: Selector, tasks: Tasks, by: list[str], runner: Runner, eager: bool
) -> xr.Dataset:
    plan, results = tasks.plan, {}
    runner.check_nodes()
    for index, call in tasks.calls.items():
        if runner.checkpoint is None:
            results[index] = plan.add(_STAGE, *call)
            continue
        file = runner.checkpoint.shared_with_workers(), f"cells-{'-'.join(map(str, index))}.npz"
        if file[1] in runner.checkpoint.finished:
            results[index] = plan.add("resumed", partial(checkpoint.read, *file))
        else:
            save = partial(cells.saving, *file)
            results[index] = plan.add("checkpoint", save, plan.add(_STAGE, *call))
    counted = [node.key for node in results.values()]
    if tasks.folder:
        atexit.register(shutil.rmtree, tasks.folder, ignore_errors=True)  # after a failure
        tidied = plan.add(
            "tidy",
            partial(_remove, tasks.folder),
            *(plan.add("done", len, node) for node in results.values()),
        )
        results = {
            index: plan.add("tidied", _first, node, tidied) for index, node in results.items()
        }
    if selector.problem.options.rate:
        gathered = [plan.add("p-values", cells.pvalues, node) for node in results.values()]
        levels = plan.add("levels", partial(cells.map_levels, selector), *gathered)
        pick = plan.share(partial(cells.pick, selector), len(results))
        results = {index: plan.add("pick", pick, levels, node) for index, node in results.items()}
    graph = plan.graph
    if eager:  # a bar can follow only work that is being done
        plan.milestones = counted
        values = runner.execute(plan, list(results.values()), ())[0]
        graph = {n.key: DataNode(n.key, v) for n, v in zip(results.values(), values, strict=True)}

    layout, variables = selector.problem.layout, {}
    for name, dims in cells.DIMENSIONS.items():
        blank = selector.blank()[name]
        # An empty dimension would empty any table made of the Dataset.
        if not blank.size or (
            name == "selected_random" and not selector.problem.options.select_random
        ):
            continue
        dtype = np.dtypes.StringDType() if blank.dtype == object else blank.dtype
        array_name, tail, picks = plan.name(name), blank.shape, {}
        for index, node in results.items():
            key = (array_name, *index, *[0] * len(tail))
            shape = tuple(lengths[i] for lengths, i in zip(tasks.chunks, index, strict=True))
            picks[key] = Task(key, cells.output, node, name, shape, dtype)
        chunks = (*tasks.chunks, *((length,) for length in tail))
        array = da.Array(graph | picks, array_name, chunks, meta=np.empty([0] * len(chunks), dtype))
        array = array.reshape(tasks.shape + tail)
        even = array.rechunk(array.chunksize)  # zarr takes only even chunks
        variables[name] = ([*by, *dims], even)
    labels = {
        "term": layout.terms,
        "column": selector.problem.naming.names(layout.columns),
    }
    coords = tasks.coords | {name: np.array(values, object) for name, values in labels.items()}
    if selector.sets:
        names = np.array([*selector.sets, ""], object)
        coords["set"] = names[:-1]
        coords["term_set"] = ("term", names[set_of(selector.sets, len(layout.terms))])
    return xr.Dataset(variables, coords)


def _remove(folder: Path, *_: Any) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _first(value: Any, _: Any) -> Any:
    return value
