"""Predictions, lazy on lazy input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.design.array_design import read_matrix
from dask_evalue.design.encoder import Coded, Encoder, Grouping
from dask_evalue.errors import listing
from dask_evalue.formula.expressions import Expression
from dask_evalue.io.labels import joint_keys, label_keys, locate
from dask_evalue.io.sources import open_table
from dask_evalue.io.stored import is_instance, unwrap
from dask_evalue.io.table import Piece, piece_length
from dask_evalue.io.variables import Codes, as_labels, missing_rows
from dask_evalue.models.links import inverse_link
from dask_evalue.results.fit import Fit


@dataclass(frozen=True)
class FormulaModel:
    """What turns new rows into the columns of a fit."""

    encoder: Encoder
    terms: tuple[Coded, ...]
    offsets: tuple[Expression, ...]
    groupings: tuple[Grouping, ...]

    def equation(self, fit: Fit, random_effects: bool) -> "Equation":
        terms, slopes = [], []
        for term in (Coded((), ()), *self.terms):
            names = self.encoder.column_names(term)
            if any(name in fit.coef.index for name in names):
                terms.append(term)
                slopes += [fit.coef.get(name, 0.0) for name in names]
        random = []
        for grouping in self.groupings if random_effects else ():
            modes = (fit.random_effects or {})[grouping.name]
            labels = [
                as_labels(modes.index.get_level_values(i)) for i in range(modes.index.nlevels)
            ]
            random.append((grouping, joint_keys(labels), modes.to_numpy()))
        return Equation(self.encoder, terms, np.array(slopes), self.offsets, random)


@dataclass(frozen=True)
class Equation:
    """η for the rows of a piece. It needs only the variables that it uses."""

    encoder: Encoder
    terms: Sequence[Coded]
    slopes: Array
    offsets: Sequence[Expression]
    random: Sequence[tuple[Grouping, Array, Array]]  # each with its levels' keys and modes

    @property
    def factors(self) -> list[Expression]:
        terms = [*self.terms, *(term for grouping, *_ in self.random for term in grouping.effects)]
        return [*self.offsets, *(factor for term in terms for factor in term.factors)]

    @property
    def variables(self) -> list[str]:
        groups = [factor for grouping, *_ in self.random for factor in grouping.group]
        return list(dict.fromkeys(n for f in self.factors + groups for n in f.variables))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.encoder.variables[name].column for name in self.variables))

    def __call__(self, piece: Piece, skip_unseen: bool = False) -> Array:
        """NaN where a value is missing or, with `skip_unseen`, a factor's level is new."""
        encoder, usable = self.encoder, np.ones(piece_length(piece), dtype=bool)
        values = encoder.read(piece, self.variables)
        for gaps in map(missing_rows, values.values()):
            usable &= True if gaps is None else ~gaps
        for factor in set(self.factors) & set(encoder.levels) if skip_unseen else ():
            labels = encoder.evaluate(factor, {n: values[n][usable] for n in factor.variables})
            usable[usable] = np.isin(label_keys(labels), encoder.level_keys[factor])
        values, size = {name: column[usable] for name, column in values.items()}, usable.sum()
        with np.errstate(invalid="ignore"):
            eta = encoder.matrix(self.terms, values, size) @ self.slopes
        eta += sum(encoder.numbers(offset, values) for offset in self.offsets)
        for grouping, keys, modes in self.random:
            levels = locate(keys, encoder.labels(grouping.group, values)[1])
            effects = encoder.matrix(grouping.effects, values, size) * modes[levels]
            eta += np.where(levels >= 0, effects.sum(axis=1), 0)  # a new group is an average one
        result = np.full(len(usable), np.nan)
        result[usable] = eta
        return result


@dataclass(frozen=True)
class ArrayModel:
    columns: Sequence[str]
    codes: Codes


@dataclass(frozen=True)
class Predictor:
    model: FormulaModel | ArrayModel
    link: Mapping[str, Any] | None
    needs_offset: bool  # the fit's offset was an array, so new data do not hold one

    def predict(
        self,
        fit: Fit,
        data: Any,
        offset: Any,
        linear: bool,
        random_effects: bool,
        match: str | None = None,
    ) -> Any:
        if (offset is not None) != self.needs_offset:
            raise ValueError(
                "predict takes offset= exactly when the fit's offset was an array, and here it "
                f"{'was' if self.needs_offset else 'was not'}. An offset column is read from data."
            )
        if self.link is None and not linear:
            raise ValueError("The link is not one of statsmodels' own. Pass linear=True for η.")
        if isinstance(self.model, ArrayModel):
            eta = _on_array(self.model, fit.coef, data)
        else:
            eta = _on_table(self.model.equation(fit, random_effects), data, match)
        eta = eta if offset is None else eta + offset
        return eta if linear or self.link is None else _elementwise(self.link, eta)


def _elementwise(link: Mapping[str, Any], eta: Any) -> Any:
    function = partial(inverse_link, link)
    if link["name"] == "Identity":
        return eta
    if is_instance(eta, "xarray", "DataArray"):
        return eta.copy(data=_elementwise(link, eta.data))
    if isinstance(eta, pd.Series):
        return pd.Series(function(eta.to_numpy()), eta.index, name=eta.name)
    if hasattr(eta, "map_partitions"):
        return eta.map_partitions(partial(_elementwise, link), meta=(eta.name, float))
    return eta.map_blocks(function, dtype=float) if hasattr(eta, "map_blocks") else function(eta)


def _on_array(model: ArrayModel, coef: pd.Series, X: Any) -> Any:
    """A frame's columns are matched by name, and an array's by position."""
    known = set(model.columns)
    used = [name for name in coef.index if name in known]
    intercept = 0.0 if "Intercept" in known else coef.get("Intercept", 0.0)
    product = partial(_product, used, model.codes, coef[used].to_numpy(), intercept)
    if hasattr(X, "columns"):
        X = X.rename(columns=str)
        _require_columns(used, X.columns)
        return _per_frame(X[used], lambda frame: product(unwrap(frame, "X")))
    X = unwrap(X, "X")
    if X.ndim != 2 or X.shape[1] != len(model.columns):
        raise ValueError(f"X must have the fit's {len(model.columns):,} columns, not {X.shape}.")
    where = pd.Index(model.columns).get_indexer(used)
    if not hasattr(X, "chunks"):
        return product(X[:, where])
    import dask.array as da

    X = X if dask.is_dask_collection(X) else da.from_array(X, chunks=X.chunks)
    return X[:, where].rechunk({1: -1}).map_blocks(product, drop_axis=1, meta=np.empty(0))


def _product(names: list[str], codes: Codes, slopes: Array, intercept: float, X: Any) -> Array:
    return read_matrix(X, names, codes) @ slopes + intercept


def _on_table(equation: Equation, data: Any, match: str | None) -> Any:
    codes: Codes = {v.column: v.codes for v in equation.encoder.variables.values() if v.codes}
    table, columns = open_table(data, codes, match), equation.columns
    _require_columns(columns, table.columns, bool(equation.random))
    for name in equation.variables:
        variable = equation.encoder.variables[name]
        variable.check(table.columns[variable.column])
    if hasattr(table, "frame"):
        return _per_frame(table.frame[columns], equation)
    if hasattr(table, "dataset"):
        lazy = not is_instance(data, "xarray", "Dataset")
        result = _on_dataset(equation, table, lazy)
        return result if lazy or any(v.chunks for v in data.variables.values()) else result.load()
    import dask.dataframe as dd

    text = [c for c in columns if table.columns[c].kind == "text"]
    nodes = table.partitions(columns or list(table.columns)[:1], text).nodes
    readers = list(map(partial, nodes))  # some versions of Dask would run a bare task themselves
    return dd.from_map(partial(_from_reader, equation), readers, meta=("prediction", float))


def _require_columns(needed: Sequence[str], present: Any, mixed: bool = False) -> None:
    if absent := [name for name in needed if name not in present]:
        hint = " To predict without groups, pass random_effects=False." * mixed
        raise ValueError(
            f"The data must have the model's columns, but lack {listing(absent)}.{hint}"
        )


def _per_frame(frame: Any, function: Any) -> Any:
    if isinstance(frame, pd.DataFrame):
        return pd.Series(function(frame), frame.index, name="prediction")
    return frame.map_partitions(_per_frame, function, meta=("prediction", float))


def _from_reader(equation: Equation, read: Any) -> pd.Series:
    return pd.Series(equation(read()), name="prediction")


def _on_dataset(equation: Equation, table: Any, lazy: bool) -> Any:
    import xarray as xr

    dataset = table.dataset
    # A model with no variables still predicts at every point.
    names = equation.columns or [max(dataset.data_vars, key=lambda name: dataset[name].ndim)]
    found = table.variables(names)
    names = sorted(found, key=lambda name: -found[name].ndim)
    variables = [found[name].to_base_variable() for name in names]
    if lazy or any(variable.chunks for variable in variables):
        chunks: dict[Any, Any] = {}
        for variable in reversed(variables):
            plannable = variable.ndim and variable.dtype.kind in "biuf"
            planned = variable.chunk("auto") if plannable and not variable.chunks else variable
            chunks |= planned.chunksizes
        variables = [  # Variable.chunk would read a sample of any text
            v.copy(data=v.data.rechunk(tuple(chunks[dim] for dim in v.dims)))
            if v.chunks
            else v.chunk({dim: chunks.get(dim, -1) for dim in v.dims})
            for v in variables
        ]
    block = partial(_on_block, equation, names)
    result = xr.apply_ufunc(block, *variables, dask="parallelized", output_dtypes=[float])
    coords = {name: c for name, c in dataset.coords.items() if set(c.dims) <= set(result.dims)}
    return xr.DataArray(result.data, coords, result.dims, name="prediction")


def _on_block(equation: Equation, names: Sequence[str], *arrays: Array) -> Array:
    whole = np.broadcast_arrays(*arrays)
    return equation({n: a.ravel() for n, a in zip(names, whole, strict=True)}).reshape(
        whole[0].shape
    )
