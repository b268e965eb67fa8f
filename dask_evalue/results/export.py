"""A result as CSV and as JSON."""

import json
import os
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.results.fit import Fit
from dask_evalue.results.record import Record
from dask_evalue.storage.atomic import write_text

_SET_COLUMNS = {"pvalue": "set_pvalue", "selected": "set_selected"}
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def spreadsheet_safe(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""

    def guard(cell: Any) -> Any:
        risky = isinstance(cell, str) and (
            cell.startswith(_STARTS_A_FORMULA) or cell.lstrip().startswith(_STARTS_A_FORMULA)
        )
        return f"'{cell}" if risky else cell

    text = {name: frame[name].map(guard) for name in frame if frame[name].dtype.kind in "OUT"}
    return frame.assign(**text).rename(index=guard, columns=guard)


def as_csv(result: Record) -> str:
    table = result.table.assign(coef=result.fit.coef, stderr=result.fit.stderr)
    if result._tested and len(result.sets):
        sets = (
            result.sets[["terms", *_SET_COLUMNS]]
            .reset_index()
            .explode("terms")
            .drop_duplicates("terms")
        )
        table = table.join(sets.set_index("terms").rename(columns=_SET_COLUMNS))
    return spreadsheet_safe(table).to_csv(lineterminator="\n")


def as_json(result: Record) -> str:
    plain = ("formula", "response", "selected", "tau", "n_rows", "n_dropped", "missing", "aliased")
    run = ("family", "depth", "bootstrap", "units", "n_units", "screen", "tune", "options")
    document = {name: getattr(result, name) for name in (*plain, *run, "versions", "warnings")} | {
        "table": result.table.reset_index().to_dict("records"),
        "coef": result.coef.to_dict(),
        "full": _describe(result.full),
        "fit": _describe(result.fit),
    }
    if tested := result._tested:
        intervals = tested.covariance is not None and result.full.converged
        document["sets"] = tested.sets.reset_index().to_dict("records")
        document["selected_random"] = result.selected_random
        document["dependence"] = tested.dependence
        document["conf_int"] = result.conf_int() if intervals else None
    return json.dumps(_strict(document), indent=2, allow_nan=False) + "\n"


def deliver(text: str, path: str | os.PathLike[str] | None, overwrite: bool) -> str:
    if path is not None:
        write_text(path, text, overwrite)
    return text


def _describe(fit: Fit) -> dict[str, Any]:
    return {
        name.lstrip("_"): value
        for name, value in vars(fit).items()
        if name != "random_effects"
        and not (name.startswith("_") and value is None)
        and (name != "parameters" or value)
    }


def _strict(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_dict()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
