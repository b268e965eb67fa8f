"""One period of a rolling validation: forecast its rows, and find its window's climatology."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_evalue.arrays import Array
from dask_evalue.design.binding import Binding
from dask_evalue.design.encoder import Encoder
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.learning import complete_rows
from dask_evalue.io.table import POSITION, Piece, piece_length
from dask_evalue.models.links import inverse_link
from dask_evalue.results.cell_models import CellModel
from dask_evalue.results.equations import Equation, FormulaModel
from dask_evalue.results.result import Result
from dask_evalue.results.scores import MODELS, WEIGHT

CELL = "\0cell"

# Given some rows, each one's cell and each model's forecast.
Means = Callable[[Piece], dict[str, Array]]


@dataclass(frozen=True)
class Models:
    """The full and the selected model of one window, for each of `n_cells`."""

    encoder: Encoder
    means: Means
    n_cells: int = 1

    @classmethod
    def of_result(cls, result: Result, design: FormulaDesign) -> "Models":
        builder, fits = design.builder, (result.full, result.fit)
        offsets, link = builder.binding.offsets, result._predictor.known_link()
        model = FormulaModel(builder.encoder, builder.terms, offsets, builder.groupings)
        return cls(model.encoder, partial(_pooled, [model.equation(f, True) for f in fits], link))

    @classmethod
    def of_maps(cls, maps: xr.Dataset, binding: Binding) -> "Models":
        model = CellModel.of(maps).bare()
        if model.link is None:
            raise ValueError("Forecasts need one of statsmodels' own links, to invert it.")
        model = replace(model, formula=replace(model.formula, offsets=binding.offsets))
        keys, *coefs = model.cells(maps, "full_coef", "column_coef")
        return cls(model.formula.encoder, partial(_by_cell, model, keys, coefs), len(keys))


def _pooled(equations: Sequence[Equation], link: Any, piece: Piece) -> dict[str, Array]:
    means = (inverse_link(link, equation(piece, skip_unseen=True)) for equation in equations)
    return dict(zip(MODELS, means, strict=True)) | {CELL: np.zeros(piece_length(piece), int)}


def _by_cell(model: CellModel, keys: Array, coefs: list[Array], piece: Piece) -> dict[str, Array]:
    cells = model.locate(piece, keys)
    means = (model.mean(piece, cells, coef, skip_unseen=True) for coef in coefs)
    return dict(zip(MODELS, means, strict=True)) | {CELL: cells}


@dataclass(frozen=True)
class Forecast:
    past: Binding
    period: Binding
    models: Models
    carried: Sequence[str]

    def __call__(self, piece: Piece) -> tuple[dict[str, list[Any]] | None, Array]:
        """The period's rows, as lists since merging joins those, and the window's sums by cell."""
        sums, before = np.zeros((2, self.models.n_cells)), self._rows(self.past, piece, ())
        if before:
            used = np.isfinite(before["observed"]) & (before[CELL] >= 0)
            cells, weights = before[CELL][used], before[WEIGHT][used]
            for total, values in zip(
                sums, (weights * before["observed"][used], weights), strict=True
            ):
                total += np.bincount(cells, values, len(total))
        now = self._rows(self.period, piece, (*self.carried, POSITION))
        return now and {name: [column] for name, column in now.items()}, sums

    def _rows(self, binding: Binding, piece: Piece, kept: Sequence[str]) -> dict[str, Any] | None:
        values, rows = complete_rows(binding, piece, None)
        if rows is None or not len(rows):
            return None
        part = {name: getattr(piece[name], "array", piece[name])[rows] for name in piece}
        encoder, columns = self.models.encoder, {n: np.asarray(part[n]) for n in kept if n in part}
        columns["observed"] = encoder.numbers(binding.formula.response, values)
        weights = encoder.numbers(binding.weights, values) if binding.weights else None
        columns[WEIGHT] = np.ones(len(rows)) if weights is None else weights
        return columns | self.models.means(part)


def as_frame(columns: dict[str, list[Any]] | None, sums: Array) -> pd.DataFrame:
    columns = columns or {name: [np.empty(0, int)] for name in ("observed", *MODELS, WEIGHT, CELL)}
    frame = pd.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
    if POSITION in frame:
        frame = frame.sort_values(POSITION).drop(columns=POSITION)
    frame = frame[frame[CELL] >= 0]
    residuals = {f"residual_{name}": frame["observed"] - frame[name] for name in MODELS}
    means = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    return frame.assign(**residuals, climatology=means[frame[CELL]])
