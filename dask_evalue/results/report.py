"""What the text and the HTML views both say."""

import numpy as np
import pandas as pd

from dask_evalue.errors import listing
from dask_evalue.results.record import Record

_MOST_REJECTED = 20


def title(result: Record) -> str:
    return result.formula or f"{result.response} on {len(result.table):,} columns"


def facts(result: Record) -> list[tuple[str, str]]:
    options, rows = result.options, f"{result.n_rows:,}"
    if result.n_dropped:
        worst = sorted(result.missing.items(), key=lambda item: -item[1])
        counts = ", ".join(f"{name} {count:,}" for name, count in worst[:4])
        rows += f" ({result.n_dropped:,} left out: {counts}{', ...' * (len(worst) > 4)})"
    units = f"of {result.n_units:,} {result.units}"
    source = "from the model's covariance" if result.units == "model covariance" else units
    resampling = f"{result.bootstrap}{' (refitted)' * options['refit']} {source}"
    how = {"auto": "automatic", "log": "log n"}.get(str(options["tau"]), "given")
    how = f"tuned by {result.tune}" if result.tune else how
    found = [
        ("Model", result.family),
        ("Rows", rows),
        ("Bootstrap", f"{resampling}, 2 × {options['n_resamples']:,} replicates"),
        ("Rule", f"{result.depth} depth, {options['drop']} drop, {options['search']} search"),
        ("Scale", f"τ = {result.tau:.3g} ({how})"),
    ]
    if result.screen:
        found.append(("Screening", f"{result.screen} left out {len(result.screened_out):,} terms"))
    for name, covariance in (result.fit.random_cov or {}).items():
        spreads = ", ".join(f"{c} {np.sqrt(covariance.loc[c, c]):.4g}" for c in covariance)
        found.append(("Random s.d.", f"{name}: {spreads}"))
    if result.fit.random_cov:
        found.append(("Residual s.d.", f"{np.sqrt(result.fit.scale):.4g}"))
    found.append(("Selected", f"{len(result.selected):,} of {len(result.table):,} terms"))
    return found


def ranked(result: Record) -> tuple[pd.DataFrame, int]:
    """The selected terms and the nearest misses, strongest first, and how many are not shown."""
    table = result.table[result.table["status"] != "screened out"]
    ratio = (table["evalue"] / table["reference"]).where(table["status"] != "forced", -1.0)
    table = table.assign(ratio=ratio).sort_values(
        ["selected", "ratio"], ascending=[False, True], kind="stable"
    )
    shown = table.head(len(result.selected) + _MOST_REJECTED)
    return shown.assign(coef=result.fit.coef, stderr=result.fit.stderr), len(table) - len(shown)


def remark(row: pd.Series) -> str:
    status = "" if row["status"] == "free" else row["status"]
    rivals = f"stands in for {row['stands_in_for']}" if row["stands_in_for"] else ""
    return "; ".join(filter(None, [status, rivals]))


def number(value: float, pattern: str) -> str:
    return "" if np.isnan(value) else format(value, pattern)


def footnotes(result: Record) -> list[str]:
    notes = ["A free term is selected when the e-value without it is below the reference, with it."]
    if wide := [term for term in result.selected if term not in result.coef.index]:
        notes.append(f"The coefficients of {listing(wide)} are in .coef.")
    return [*notes, f"Standard errors ({result.fit.cov_type}) are optimistic after selection."]
