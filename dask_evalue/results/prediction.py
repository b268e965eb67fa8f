"""Predictions and residuals, lazy on lazy input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.design.array_design import read_matrix
from dask_evalue.formula.expressions import Expression
from dask_evalue.io.stored import unwrap
from dask_evalue.io.table import Piece, piece_length
from dask_evalue.io.variables import Codes
from dask_evalue.models.links import inverse_link
from dask_evalue.results.equations import (
    Equation,
    FormulaModel,
    Spread,
    quadratic,
    require_columns,
)
from dask_evalue.results.fit import Fit
from dask_evalue.results.intervals import Interval
from dask_evalue.results.rowwise import Columns, map_columns, map_rows
from dask_evalue.results.several import Several

_IDENTITY = {"name": "Identity"}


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
        interval: Interval | None = None,
    ) -> Any:
        if (several := Several.of(self.link, linear)) and not interval:
            return self._several(several, fit, data, offset)
        link = _IDENTITY if linear else self.known_link()
        if interval:
            if linear:
                raise ValueError("An interval is for a new response, not for η. Leave out linear.")
            rows = self._rows(fit, data, offset, random_effects, ("eta", "variance", "weight"))
            return map_columns(interval, ("prediction", "lower", "upper"), rows)
        if isinstance(self.model, ArrayModel) and not hasattr(data, "columns"):
            self.check_offset(offset)
            eta = _on_array(self.model, fit, data, False)[:, 0]
            eta, mean = eta if offset is None else eta + offset, partial(inverse_link, link)
            return eta.map_blocks(mean, dtype=float) if hasattr(eta, "map_blocks") else mean(eta)
        rows = self._rows(fit, data, offset, random_effects, ("eta",))
        return map_columns(partial(_mean, link), ("prediction",), rows)["prediction"]

    def _several(self, several: Several, fit: Fit, data: Any, offset: Any) -> Any:
        self.check_offset(offset)
        fits, model = [replace(fit, coef=own) for own in several.coefficients(fit.coef)], self.model
        names = [f"eta{index}" for index in range(len(fits))]
        if isinstance(model, ArrayModel):
            used, coef = list(fits[0].coef.index[1:]), np.array([own.coef for own in fits]).T
            product = partial(_products, used, model.codes, coef)
            rows = _as_frame(_apply(model, used, data, product, names), names).assign(offset=0.0)
        else:
            equations = [replace(model.equation(own, False), offsets=()) for own in fits]
            equations.append(Equation(model.encoder, [], np.empty(0), model.offsets, []))
            table, columns = model.open(data, equations[0].variables + equations[-1].variables)
            each = partial(_each, dict(zip([*names, "offset"], equations, strict=True)))
            rows = map_rows(each, [*names, "offset"], data, table, columns)
        rows = rows if offset is None else rows.assign(offset=rows["offset"] + offset)
        return map_columns(partial(_finish, several, names), several.outputs, rows)

    def require_mean(self, what: str) -> Mapping[str, Any]:
        link = self.known_link()
        if "predictors" in link or "relative" in link:
            raise ValueError(
                f"{what} need a model of the response's mean, which this is not. Use predict."
            )
        return link

    def residuals(self, fit: Fit, data: Any, offset: Any, random_effects: bool) -> Any:
        self.require_mean("Residuals")
        if isinstance(self.model, ArrayModel):
            X, y = self.pair(data)
            return y - self.predict(fit, X, offset, False, random_effects)
        self.with_response()
        rows = self._rows(fit, data, offset, random_effects, ("eta", "observed"))
        return map_columns(partial(_residual, self.known_link()), ("residual",), rows)["residual"]

    def known_link(self) -> Mapping[str, Any]:
        if self.link is None:
            raise ValueError(
                "The link is not one of statsmodels' own. Predict η, with linear=True."
            )
        return self.link

    @staticmethod
    def pair(data: Any) -> tuple[Any, Any]:
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise TypeError("This result was made from arrays, so its data must be a pair (X, y).")
        return data[0], data[1] if dask.is_dask_collection(data[1]) else np.asarray(data[1], float)

    def with_response(self) -> FormulaModel:
        if isinstance(self.model, ArrayModel) or self.model.response is None:
            raise ValueError(
                "Residuals need the formula's response, which a result saved by an earlier "
                "version does not have. Subtract predict(data) from the response."
            )
        return self.model

    def check_offset(self, offset: Any) -> None:
        if (offset is not None) != self.needs_offset:
            raise ValueError(
                "predict takes offset= exactly when the fit's offset was an array, and here it "
                f"{'was' if self.needs_offset else 'was not'}. An offset column is read from data."
            )

    def _rows(
        self, fit: Fit, data: Any, offset: Any, random_effects: bool, outputs: Sequence[str]
    ) -> Any:
        """A frame or a Dataset of `outputs`."""
        self.check_offset(offset)
        if isinstance(self.model, ArrayModel):
            rows = _array_rows(self.model, fit, data, "variance" in outputs)
        else:
            model = self.model
            equation = model.equation(fit, random_effects)
            spread = Spread.of(model, fit, equation) if "variance" in outputs else None
            others = {"observed": model.response, "weight": model.weights}
            wanted = {name: e for name, e in others.items() if name in outputs and e}
            names = [
                *(spread or equation).variables,
                *(n for e in wanted.values() for n in e.variables),
            ]
            table, columns = model.open(data, names)
            rows = map_rows(
                partial(_outputs, equation, spread, wanted), outputs, data, table, columns
            )
        return rows if offset is None else rows.assign(eta=rows["eta"] + offset)


def _outputs(
    equation: Equation, spread: Spread | None, others: Mapping[str, Expression], piece: Piece
) -> dict[str, Array]:
    found = {"eta": equation(piece), "weight": np.ones(piece_length(piece))}
    found |= {name: equation.numbers(expression, piece) for name, expression in others.items()}
    return found | ({"variance": spread(piece)} if spread else {})


def _each(equations: Mapping[str, Equation], piece: Piece) -> dict[str, Array]:
    return {name: equation(piece) for name, equation in equations.items()}


def _finish(several: Several, names: list[str], rows: Columns) -> Columns:
    return several.finish([rows[name] for name in names], rows["offset"])


def _products(names: list[str], codes: Codes, coef: Array, X: Any) -> Array:
    return read_matrix(X, names, codes) @ coef[1:] + coef[0]


def _mean(link: Mapping[str, Any], rows: Columns) -> Columns:
    return {"prediction": inverse_link(link, rows["eta"])}


def _residual(link: Mapping[str, Any], rows: Columns) -> Columns:
    return {"residual": rows["observed"] - inverse_link(link, rows["eta"])}


def _array_rows(model: ArrayModel, fit: Fit, X: Any, spread: bool) -> Any:
    found = _on_array(model, fit, X, spread)
    return _as_frame(found, ["eta", "variance"][: 1 + spread]).assign(weight=1.0)


def _as_frame(found: Any, names: list[str]) -> Any:
    if hasattr(found, "columns"):
        return found
    if dask.is_dask_collection(found):
        import dask.dataframe as dd

        return dd.from_dask_array(found, names)
    return pd.DataFrame(found, columns=names)


def _on_array(model: ArrayModel, fit: Fit, X: Any, spread: bool) -> Any:
    """η and, with `spread`, its variance. A frame's columns go by name, an array's by position."""
    known, coef = set(model.columns), fit.coef
    used = [name for name in coef.index if name in known]
    has_intercept = len(used) < len(coef)
    covariance = fit.cov.to_numpy() if spread else None
    product = partial(_product, used, model.codes, has_intercept, coef.to_numpy(), covariance)
    return _apply(model, used, X, product, ["eta", "variance"][: 1 + spread])


def _apply(model: ArrayModel, used: list[str], X: Any, product: Any, outputs: list[str]) -> Any:
    if hasattr(X, "columns"):
        X = X.rename(columns=str)
        require_columns(used, X.columns)
        return _per_frame(X[used], product, outputs)
    X = unwrap(X, "X")
    if X.ndim != 2 or X.shape[1] != len(model.columns):
        raise ValueError(f"X must have the fit's {len(model.columns):,} columns, not {X.shape}.")
    where = pd.Index(model.columns).get_indexer(used)
    if not hasattr(X, "chunks"):
        return product(X[:, where])
    import dask.array as da

    X = X if dask.is_dask_collection(X) else da.from_array(X, chunks=X.chunks)
    chunks = (X.chunks[0], (len(outputs),))
    return X[:, where].rechunk({1: -1}).map_blocks(product, chunks=chunks, meta=np.empty((0, 0)))


def _product(
    names: list[str], codes: Codes, intercept: bool, coef: Array, covariance: Array | None, X: Any
) -> Array:
    X = read_matrix(X, names, codes)
    eta = X @ coef[intercept:] + coef[:intercept].sum()
    if covariance is None:
        return eta[:, None]
    X = np.column_stack([np.ones((len(eta), int(intercept))), X])
    return np.column_stack([eta, quadratic(X, covariance)])


def _per_frame(frame: Any, product: Any, names: list[str]) -> Any:
    if isinstance(frame, pd.DataFrame):
        return pd.DataFrame(product(unwrap(frame, "X")), frame.index, names)
    return frame.map_partitions(_per_frame, product, names, meta=dict.fromkeys(names, float))
