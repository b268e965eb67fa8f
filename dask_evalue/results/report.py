"""What the text and the HTML views both say."""

from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.errors import listing
from dask_evalue.results.record import Record

_MOST_REJECTED = 20
_MOST_SETS = 8
_RATES = {
    "fdr": "on average at most {:.3g}% of the selections are false",
    "fwer": "the chance of any false selection is at most {:.3g}%",
}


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
    how = next((f"set by {k}={options[k]:g}" for k in _RATES if options.get(k)), how)
    found = [
        ("Model", result.family),
        ("Rows", rows),
        ("Bootstrap", f"{resampling}, 2 × {options['n_resamples']:,} replicates"),
        ("Rule", f"{result.depth} depth, {options['drop']} drop, {options['search']} search"),
        ("Scale", f"τ = {result.tau:.3g} ({how})"),
    ]
    if result._tested and (result.dependence["time"] or result.dependence["space"]):
        found.insert(2, ("Dependence", _dependence(result.dependence)))
    if result.screen:
        half = ", on other rows than the tests'" * any(map(options.get, _RATES))
        left_out = f"{result.screen} left out {len(result.screened_out):,} terms"
        found.append(("Screening", left_out + half))
    for name, covariance in (result.fit.random_cov or {}).items():
        spreads = ", ".join(f"{c} {np.sqrt(covariance.loc[c, c]):.4g}" for c in covariance)
        found.append(("Random s.d.", f"{name}: {spreads}"))
    if result.fit.random_cov and result.family.startswith("gaussian"):
        found.append(("Residual s.d.", f"{np.sqrt(result.fit.scale):.4g}"))
    if options.get("select_random"):
        found.append(("Random terms", " + ".join(result.selected_random) or "none kept"))
    found += [(name.title(), f"{value:.4g}") for name, value in result.fit.parameters.items()]
    found.append(("Selected", f"{len(result.selected):,} of {len(result.table):,} terms"))
    if result._tested:
        sets = result.sets.sort_values("pvalue", kind="stable").head(_MOST_SETS)
        for name, (_, pvalue, selected, best, _) in sets.iterrows():
            tested = "" if np.isnan(pvalue) else f", p = {pvalue:.2g}"
            tested += f"; {best} does best alone" if best and selected else ""
            found.append(("Set", f"{name}: {'selected' if selected else 'not selected'}{tested}"))
    return found


def _dependence(found: dict[str, Any]) -> str:
    axes = [f"{found['n_times']:,} times"] if found["n_times"] else []
    axes += [f"{found['n_stations']:,} stations"] if found["n_stations"] else []
    if not found["found"]:
        doubt = ", but too few to rule it out, so allowed for" * found["allowed_for"]
        return f"none found in {' by '.join(axes) or 'one time and place'}{doubt}"
    details = [" by ".join(axes)]
    if found["memory"] is not None:
        unit = " days" * (found["time_unit"] == "days")
        details.append(f"memory {found['memory']:.3g}{unit}" if found["memory"] else "no memory")
    if found["range_km"]:
        details.append(f"range {found['range_km']:,.0f} km")
    return ", ".join(details) + ("" if found["allowed_for"] else "; left to the groups")


def columns(result: Record) -> dict[str, tuple[str, str]]:
    """The table's columns to show, each with its heading and format."""
    shown = {
        "evalue": ("e-value", ".4f"),
        "reference": ("reference", ".4f"),
        "stability": ("stability", ".0%"),
        "coef": ("coef", ".5g"),
        "stderr": ("stderr", ".3g"),
    }
    if result._tested and result.table["pvalue"].notna().any():
        shown["pvalue"] = ("p-value", ".2g")
    if result._tested and result.dependence["allowed_for"]:
        shown["n_effective"] = ("effective n", ",.0f")
    return shown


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
    return [
        *notes,
        f"Standard errors ({result.fit.cov_type}) are optimistic after selection.",
        _guarantee(result),
    ]


def _guarantee(result: Record) -> str:
    for name, promise in _RATES.items():
        if rate := result.options.get(name):
            return f"Guaranteed: {promise.format(100 * rate)}. Not: that the rest are null."
    if result._tested and result._tested.covariance is not None:
        return "P-values and conf_int() are valid. No error rate is guaranteed without fdr or fwer."
    return "No error rate is guaranteed without fdr= or fwer=."
