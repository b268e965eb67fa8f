"""`rolling_validation`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.design.binding import Binding
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.learning import complete_rows
from dask_evalue.errors import DataError, listing
from dask_evalue.execution.runner import Runner
from dask_evalue.formula.factors import level_keys
from dask_evalue.io.labels import Labels, locate
from dask_evalue.io.table import POSITION, Piece, Table, piece_length
from dask_evalue.io.variables import DATE_UNIT, Variable
from dask_evalue.models.links import inverse_link
from dask_evalue.options import Options
from dask_evalue.results.equations import Equation, FormulaModel
from dask_evalue.results.result import Result
from dask_evalue.results.validation import Validation
from dask_evalue.workflows.selecting import select_design
from dask_evalue.workflows.setup import Notes, data_identity, open_and_bind, open_checkpoint

_MODELS = ("full", "selected")
_WEIGHT = "\0weight"
_ISO_PERIOD = r"\d{4}([-/]W?\d\d([-/]\d\d)?|[-/ ]?[QH]\d|[-/]\d{4})"  # these sort as time does


def validate(
    formula: str,
    data: Any,
    over: str,
    window: int,
    periods: Sequence[Any] | None,
    carry: Sequence[str] | None,
    options: Options,
) -> Validation:
    if isinstance(window, bool) or not isinstance(window, int | np.integer) or window < 1:
        raise ValueError(f"window must be a count of periods from 1 up, but it is {window!r}.")
    if options.validation is not None:
        raise ValueError("Held-out data could hold the period being forecast. Use tune='cv'.")
    with Runner(options.client, options.progress) as runner:
        table, binding = open_and_bind(formula, data, options, runner, also_read=[over])
        notes = Notes()
        _check_date_periods(binding.variables[over], over, notes)
        partitions = binding.partitions(table)
        if options.checkpoint is not None:
            identity = {"over": [over, int(window), str(periods), str(carry)], "formula": formula}
            identity["data"] = data_identity(data, table, partitions, runner)
            runner.resume_from(open_checkpoint(options, runner, **identity))
        seen = runner.scan("periods", partitions, partial(_periods, binding, over))
        known = _in_order(seen, over, table, notes)
        carried = _carried(table, binding, over, carry)
        text = {name for name in carried if table.columns[name].kind == "text"}
        names = list(dict.fromkeys([*binding.columns, *carried]))
        forecast_rows = table.partitions(names, binding.only_labels | text)

        frames, chosen = {}, {}
        for index in _forecast_periods(known, over, window, periods):
            # Levels, knots and scalings are learnt anew too, from the window alone.
            past = binding.within(over, known[index - window : index])
            design = FormulaDesign.learn(past, table, partitions, runner.scan)
            result = select_design(design, None, options, runner, notes, formula)
            forecast = _Forecast.of(result, design, binding.within(over, [known[index]]), carried)
            columns = runner.scan("forecast", forecast_rows, forecast)
            frames[known[index]] = _frame(columns, known[index], notes)
            chosen[known[index]] = result.table["selected"]

    selected = pd.DataFrame(chosen).T.rename_axis(over)
    scores = pd.DataFrame(map(_score, frames.values()), selected.index)
    predictions = pd.concat(frames, names=[over]).drop(columns=_WEIGHT)
    scores["n_selected"] = selected.sum(axis=1)
    return Validation(
        result.response, scores, selected, predictions.reset_index(0).reset_index(drop=True)
    )


def _periods(binding: Binding, over: str, piece: Piece) -> Labels:
    return Labels.of([complete_rows(binding, piece, None)[0][over]])


def _check_date_periods(variable: Variable, over: str, notes: Notes) -> None:
    if variable.kind == "date" and not variable.part:
        notes(f"Each date in {over!r} is a period, in {DATE_UNIT}. Is '{over}.year' meant?")
    elif variable.part not in (None, "year"):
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
        dims = {dim for name in binding.columns for dim in table.dataset[name].dims}
        carry = [str(n) for n, c in table.dataset.coords.items() if c.ndim and set(c.dims) <= dims]
    elif carry is None:
        carry = [name for name, column in table.columns.items() if column.kind != "number"]
    carry = [carry] if isinstance(carry, str) else carry
    if absent := [name for name in carry if name not in table.columns]:
        raise ValueError(f"carry must name columns of the data, but has {listing(absent)}.")
    return [name for name in carry if name not in (over, "observed", *_MODELS)]


@dataclass(frozen=True)
class _Forecast:
    binding: Binding
    equations: dict[str, Equation]
    link: Any
    carried: Sequence[str]

    @classmethod
    def of(
        cls, result: Result, design: FormulaDesign, period: Binding, carried: list[str]
    ) -> "_Forecast":
        builder, link = design.builder, result._predictor.link
        if link is None:
            raise ValueError("Forecasts need one of statsmodels' own links, to invert it.")
        model = FormulaModel(builder.encoder, builder.terms, period.offsets, builder.groupings)
        fits = zip(_MODELS, (result.full, result.fit), strict=True)
        return cls(period, {name: model.equation(fit, True) for name, fit in fits}, link, carried)

    def __call__(self, piece: Piece) -> dict[str, list[Any]] | None:
        """Lists, since merging joins those."""
        values, rows = complete_rows(self.binding, piece, None)
        if rows is None or not len(rows):
            return None
        part = {name: getattr(piece[name], "array", piece[name])[rows] for name in piece}
        encoder, binding = self.equations["full"].encoder, self.binding
        columns = {
            name: np.asarray(part[name]) for name in (*self.carried, POSITION) if name in part
        }
        columns["observed"] = encoder.numbers(binding.formula.response, values)
        for name, equation in self.equations.items():
            columns[name] = inverse_link(self.link, equation(part, skip_unseen=True))
        weights = encoder.numbers(binding.weights, values) if binding.weights else None
        columns[_WEIGHT] = np.ones(piece_length(part)) if weights is None else weights
        return {name: [column] for name, column in columns.items()}


def _frame(columns: dict[str, list[Any]], period: Any, notes: Notes) -> pd.DataFrame:
    frame = pd.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
    if POSITION in frame:
        frame = frame.sort_values(POSITION).drop(columns=POSITION)
    residuals = {f"residual_{name}": frame["observed"] - frame[name] for name in _MODELS}
    if unusable := int((~np.isfinite(sum(residuals.values()))).sum()):
        notes(
            f"{unusable:,} rows of period {period!r} have a level that its window lacks, or a "
            "value that is not finite, and are left out of its scores."
        )
    return frame.assign(**residuals)


def _score(frame: pd.DataFrame) -> dict[str, float]:
    frame = frame[np.isfinite(frame["residual_full"] + frame["residual_selected"])]
    shares = frame[_WEIGHT] / frame[_WEIGHT].sum()
    errors = {name: -frame[f"residual_{name}"] for name in _MODELS}
    mse = {f"mse_{name}": (shares * e**2).sum(min_count=1) for name, e in errors.items()}
    bias = {f"bias_{name}": (shares * e).sum(min_count=1) for name, e in errors.items()}
    return mse | bias | {"n_rows": len(frame)}
