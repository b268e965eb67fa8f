"""`select` and `select_arrays`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_evalue.design.array_design import ArrayDesign
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.protocol import Design
from dask_evalue.design.series.extending import extend_as_fitted
from dask_evalue.design.summary import DataSummary
from dask_evalue.errors import listing
from dask_evalue.execution.passes import BlockPasses, Reader
from dask_evalue.execution.runner import Runner
from dask_evalue.io.axes import Axes, date_index
from dask_evalue.io.digest import digest
from dask_evalue.io.sources import open_table
from dask_evalue.options import Options
from dask_evalue.procedure.analysis import Analysis
from dask_evalue.procedure.fitting import check_width
from dask_evalue.procedure.pipeline import fit_and_resample
from dask_evalue.results.result import Result
from dask_evalue.settings import limits
from dask_evalue.workflows.assembly import assemble
from dask_evalue.workflows.response import response_arrays
from dask_evalue.workflows.setup import Notes, data_identity, open_and_bind, open_checkpoint, pose


def select_table(formula: str, data: Any, options: Options) -> Result:
    arrays = [role for role, value in options.roles.items() if not isinstance(value, str)]
    if options.validation is not None and arrays:
        raise TypeError(
            f"With validation, {listing(arrays)} must name a column that both tables have, but "
            "it is an array. Add it to each of them."
        )
    with Runner(options.client, options.progress) as runner:
        table, binding = open_and_bind(formula, data, options, runner)
        sources = [(data, table, binding.partitions(table))]
        if options.validation is not None:
            held_out = open_table(options.validation, options.na_values, options.match)
            held_out = extend_as_fitted(held_out, getattr(table, "history", None), runner.scan)
            sources.append(
                (options.validation, held_out, binding.along(Axes()).partitions(held_out))
            )
        if options.checkpoint is not None:
            identity = [data_identity(*source, runner) for source in sources]
            runner.resume_from(open_checkpoint(options, runner, formula=formula, data=identity))
        design = FormulaDesign.learn(binding, table, sources[0][2], runner.scan)
        validation = FormulaDesign(design.builder, sources[1][2]) if sources[1:] else None
        return select_design(design, validation, options, runner, Notes(), formula)


def select_matrix(
    X: Any, y: Any, names: Sequence[str] | None, intercept: bool, options: Options
) -> Result:
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, but it is {intercept!r}.")
    if options.subset is not None:
        raise TypeError("subset names variables, which arrays lack. Index X and y instead.")
    if options.match:
        raise ValueError("match is for a grid beside stations, and arrays have none. Use select.")
    arrays = beside_arrays(options, X, y)
    with Runner(options.client, options.progress) as runner:

        def design_of(values: Mapping[str, Any], names: Sequence[str] | None) -> ArrayDesign:
            return ArrayDesign(values, names, bool(intercept), options.na_values, runner.compute)

        response, levels = response_arrays(y, options)
        designs = [design_of({"X": X, **response, **arrays}, names)]
        designs[0].layout = replace(designs[0].layout, levels=levels)
        check_width(designs[0].layout, options, limits())
        if options.validation is not None:
            columns = designs[0].layout.columns
            held_out = _held_out_arrays(options, columns)
            held_out |= response_arrays(held_out["y"], options, levels)[0]
            designs.append(design_of(held_out, columns))
        if options.checkpoint is not None:
            data = [digest(d.source(tile)[0], runner.scan) for d in designs for tile in d.tiles]
            identity = {"columns": list(designs[0].layout.columns), "intercept": bool(intercept)}
            runner.resume_from(open_checkpoint(options, runner, data=data, **identity))
        for design in designs:
            design.align_tiles(runner.scan)
        return select_design(designs[0], (*designs, None)[1], options, runner, Notes(), None)


def beside_arrays(options: Options, *labelled: Any) -> dict[str, Any]:
    """The arrays among the options, with the dates of `labelled` as the time unless told."""
    if named := [
        r for r, value in (options.roles | options.axes).items() if isinstance(value, str)
    ]:
        raise TypeError(f"With arrays, {listing(named)} must be an array too, not a column's name.")
    dates = [index for index in map(date_index, labelled) if index is not None]
    return options.arrays | ({"time": dates[0]} if dates and "time" not in options.axes else {})


def _held_out_arrays(options: Options, columns: Sequence[str]) -> dict[str, Any]:
    roles = ["X", "y", *["offset"] * (options.offset is not None)]
    if not isinstance(options.validation, tuple | list) or len(options.validation) != len(roles):
        raise TypeError(f"With these arrays, validation must be a tuple ({', '.join(roles)}).")
    values = dict(zip(roles, options.validation, strict=True))
    if hasattr(values["X"], "columns") and set(map(str, values["X"].columns)) == set(columns):
        values["X"] = values["X"].rename(columns=str)[list(columns)]
    return values


def select_design(
    design: Design,
    validation: Design | None,
    options: Options,
    runner: Runner,
    notes: Notes,
    formula: str | None,
) -> Result:
    problem = pose(design, options, notes)

    def passes(source: Design, training: bool) -> BlockPasses:
        def on_summary(summary: DataSummary) -> None:
            for doubt in source.doubts(summary):
                notes(doubt)
            summary.verify()
            if training:
                problem.check_response(summary)

        no_columns = np.empty(0, dtype=int) if len(source.tiles) > 1 else None
        return BlockPasses(Reader(runner, source, no_columns, on_summary))

    rows, held_out = passes(design, True), passes(validation, False) if validation else None
    if held_out:  # its faults should show before the work is done, not after
        held_out.total("validate", len)
    analysis = Analysis(fit_and_resample(problem, rows), rows)
    result = assemble(analysis, analysis.choose(held_out), design, rows.summary)
    return replace(result, formula=formula, warnings=list(notes.said))
