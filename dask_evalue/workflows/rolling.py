"""`rolling_validation`."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.design.binding import Binding
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.learning import complete_rows
from dask_evalue.design.series.extending import stored_columns
from dask_evalue.errors import DataError, listing
from dask_evalue.execution.runner import Runner
from dask_evalue.formula.factors import level_keys
from dask_evalue.io.labels import Labels, locate
from dask_evalue.io.table import Piece, Table
from dask_evalue.io.variables import DATE_UNIT, Variable
from dask_evalue.models.families import find_model
from dask_evalue.models.stacked import Likelihood
from dask_evalue.options import Options
from dask_evalue.results.cell_models import CellModel
from dask_evalue.results.scores import MODELS, WEIGHT, score
from dask_evalue.results.validation import Validation
from dask_evalue.workflows.each import select_by
from dask_evalue.workflows.forecasting import CELL, Forecast, Models, as_frame
from dask_evalue.workflows.selecting import select_design
from dask_evalue.workflows.setup import Notes, data_identity, open_and_bind, open_checkpoint

_ISO_PERIOD = r"\d{4}([-/]W?\d\d([-/]\d\d)?|[-/ ]?[QH]\d|[-/]\d{4})"  # these sort as time does


def validate(
    formula: str,
    data: Any,
    over: str,
    window: int,
    periods: Sequence[Any] | None,
    carry: Sequence[str] | None,
    by: str | Sequence[str] | None,
    options: Options,
) -> Validation:
    if isinstance(window, bool) or not isinstance(window, int | np.integer) or window < 1:
        raise ValueError(f"window must be a count of periods from 1 up, but it is {window!r}.")
    if options.validation is not None:
        raise ValueError("Held-out data could hold the period being forecast. Use tune='cv'.")
    if isinstance(family := find_model(options.family), Likelihood):
        raise ValueError(f"Forecasts are scored on a mean, which the {family.name} family lacks.")
    apart = [] if by is None else [by] if isinstance(by, str) else list(by)
    if over in apart:
        raise ValueError(f"A group needs several periods, so by cannot hold over, {over!r}.")
    with Runner(options.client, options.progress) as runner:
        reading = {"also_read": [over], "not_in_dot": apart}
        table, binding = open_and_bind(formula, data, options, runner, False, None, **reading)
        notes = Notes(opening=50)  # window after window has the same trouble
        _check_date_periods(binding.variables[over], over, notes)
        partitions = binding.partitions(table)
        if options.checkpoint is not None:
            identity = {
                "over": [over, int(window), str(periods), str(carry), *apart],
                "formula": formula,
            }
            identity["data"] = data_identity(data, table, partitions, runner)
            runner.resume_from(open_checkpoint(options, runner, **identity))
        seen = runner.scan("periods", partitions, partial(_periods, binding, over))
        known = _in_order(seen, over, table, notes)
        carried = _carried(table, binding, over, carry)

        frames, chosen = {}, {}
        for index in _forecast_periods(known, over, window, periods):
            # Cycles, levels, knots and scalings are learnt anew too, from the window alone.
            past, period = binding.within(over, known[index - window : index]), known[index]
            if hasattr(table, "learning"):
                table = table.learning(past.window, runner.compute)
            if by is None:
                design = FormulaDesign.learn(past, table, binding.partitions(table), runner.scan)
                result = select_design(design, None, options, runner, notes, formula)
                models, labels = Models.of_result(result, design), []
                chosen[period] = result.table["selected"].to_frame().T
            else:
                folder = (
                    options.checkpoint
                    and f"{os.fspath(options.checkpoint).rstrip('/')}/period-{index}"
                )
                lazy = select_by(
                    formula, data, by, "auto", replace(options, checkpoint=folder), past.window
                )
                (maps,) = runner.compute(lazy)
                models = Models.of_maps(maps, binding)
                labels = [variable.column for variable in CellModel.of(maps).labels.values()]
                chosen[period] = maps["selected"].to_series().unstack("term", sort=False)
            text = {name for name in (*carried, *labels) if table.columns[name].kind == "text"}
            names = list(dict.fromkeys([*binding.columns, *carried, *labels]))
            forecast = Forecast(past, binding.within(over, [period]), models, carried)
            rows = table.partitions(names, binding.only_labels | text)
            frames[period] = as_frame(*runner.scan("forecast", rows, forecast))
            _check_scored(frames[period], period, notes)
    return _validation(binding.formula.response.text, over, frames, chosen, apart, options)


def _validation(
    response: str,
    over: str,
    frames: dict[Any, pd.DataFrame],
    chosen: dict[Any, pd.DataFrame],
    by: list[str],
    options: Options,
) -> Validation:
    rows = pd.concat(frames, names=[over]).reset_index(0).reset_index(drop=True)
    is_binomial = find_model(options.family).name.startswith("binomial")
    measure = partial(score, binary=is_binomial and bool(rows["observed"].isin([0, 1]).all()))
    selected = pd.concat(chosen, names=[over])
    counts, group_scores = selected.sum(axis=1), None
    scores = pd.DataFrame(map(measure, frames.values()), pd.Index(list(frames), name=over))
    if by:
        cells = next(iter(chosen.values())).index
        parts = dict(iter(rows.groupby(CELL)))
        group_scores = pd.DataFrame(
            [measure(parts.get(i, rows[:0])) for i in range(len(cells))], cells
        )
        group_scores["n_selected"] = counts.groupby(level=by).mean()
        scores["n_selected"] = counts.groupby(level=over).mean()
        for name in reversed([name for name in by if name not in rows]):
            rows.insert(1, name, cells.get_level_values(name)[rows[CELL]])
    else:
        selected, scores["n_selected"] = selected.droplevel(1), counts.to_numpy()
    return Validation(response, scores, selected, rows.drop(columns=[WEIGHT, CELL]), group_scores)


def _check_scored(frame: pd.DataFrame, period: Any, notes: Notes) -> None:
    if unusable := int((~np.isfinite(frame["residual_full"] + frame["residual_selected"])).sum()):
        notes(
            f"{unusable:,} rows of period {period!r} have a level that its window lacks, a value "
            "that is not finite, or a group that could not be fitted, and are left out of its "
            "scores."
        )


def _periods(binding: Binding, over: str, piece: Piece) -> Labels:
    return Labels.of([complete_rows(binding, piece, None)[0][over]])


def _check_date_periods(variable: Variable, over: str, notes: Notes) -> None:
    if variable.kind == "date" and not variable.part:
        notes(f"Each date in {over!r} is a period, in {DATE_UNIT}. Is '{over}.year' meant?")
    elif variable.part not in (None, "year", "season_year"):
        notes(
            f"The values of {over!r} come round again. If the data span more than one round, each "
            "window holds rows from after its forecast. Use 'year', or a count of periods."
        )


def _in_order(seen: Labels, over: str, table: Table, notes: Notes) -> list[Any]:
    """Text sorts as it reads, so that period "10" comes after "9"."""
    index = seen.index([over])
    declared = table.columns[over].levels if over in table.columns else None
    if declared:
        return index[np.argsort(locate(level_keys(declared), seen.keys))].tolist()
    if index.dtype.kind not in "biuf" and index.astype(str).str.fullmatch(r"-?[1-9]\d*|0").all():
        index = index.astype(np.int64)
    ordered = index.sort_values().tolist()
    if any(isinstance(label, str) and not re.fullmatch(_ISO_PERIOD, label) for label in ordered):
        notes(
            f"The periods in {over!r} are text, so they run alphabetically: {listing(ordered)}. "
            "If time does not, give numbers, or a Categorical with its categories in order."
        )
    return ordered


def _forecast_periods(known: list[Any], over: str, window: int, periods: Any) -> list[int]:
    wanted = known[window:] if periods is None else list(periods)
    places = locate(level_keys(known), level_keys(wanted))
    if not len(places) or (places < window).any():
        raise DataError(
            f"A period needs {window} periods before it, but {over!r} has only {listing(known)}"
            + (f", and periods= has {listing(wanted)}." if periods else ". Shorten the window.")
        )
    return sorted(set(places.tolist()))


def _carried(table: Table, binding: Binding, over: str, carry: Sequence[str] | None) -> list[str]:
    if carry is None and hasattr(table, "dataset"):
        dims = {
            dim
            for name in stored_columns(table, binding.columns)[1]
            for dim in table.dataset[name].dims
        }
        carry = [str(n) for n, c in table.dataset.coords.items() if c.ndim and set(c.dims) <= dims]
    elif carry is None:
        carry = [name for name, column in table.columns.items() if column.kind != "number"]
        carry = [name for name in carry if name in stored_columns(table, ())[0].columns]
    carry = [carry] if isinstance(carry, str) else carry
    if absent := [name for name in carry if name not in table.columns]:
        raise ValueError(f"carry must name columns of the data, but has {listing(absent)}.")
    return [name for name in carry if name not in (over, "observed", "climatology", *MODELS)]
