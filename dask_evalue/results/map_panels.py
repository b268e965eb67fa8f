"""What each panel of a map shows: a value at every place, for a term or a set of terms."""

import json
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_evalue.arrays import Array
from dask_evalue.errors import listing

_LAG = re.compile(r"lag\((.*), *(?:k=)?(-?\d+)\)")
_KEEPS_UNITS = re.compile(r"(?:anomaly|center|lags?|running_mean)\(([^,]*?)(?:,.*)?\)+")
_LABELS = {
    "coef": "coefficient",
    "lag": "best lag (steps)",
    "pvalue": "p-value",
    "r2": "R²",
    "stderr": "standard error",
    "evalue": "e-value",
}


@dataclass(frozen=True)
class Panel:
    """Its arrays lie along the dimensions of `status`."""

    name: str | None  # of the term or set; None for a value of the whole model
    values: Array  # NaN where there is nothing to colour
    chosen: Array
    per: str | None = None  # the units of the term
    power: int = 0  # of ten, by which the values have been multiplied


def find_panels(maps: xr.Dataset, terms: Any, value: str, most: int) -> list[Panel]:
    """By default the `most` that are selected most often, with each set in place of its terms."""
    dims, value = maps["status"].dims, value.removeprefix("set_")
    drawable = [
        str(name)
        for name, array in maps.data_vars.items()
        if array.dtype.kind in "biuf" and set(array.dims) - {"term"} == set(dims)
    ]
    if value not in (*drawable, "lag"):
        raise ValueError(f"value must be one of {listing([*drawable, 'lag'], 20)}, not {value!r}.")
    needed = {"selected", "set_selected", "set_best", value, f"set_{value}"}
    maps = maps[[name for name in maps.data_vars if name in needed]].transpose(*dims, ...)
    if value != "lag" and "term" not in maps[value].dims:
        if terms is not None:
            raise ValueError(f"{value!r} describes the whole model, not a term. Leave terms out.")
        return [Panel(None, maps[value].values.astype(float), np.zeros(maps[value].shape, bool))]
    members, names = _members(maps), list(map(str, maps["term"].values))
    if value == "lag":
        members = {name: own for name, own in members.items() if _lags(own)}
        if not members:
            raise ValueError("value='lag' needs a set such as lags(x, 0, 6), but there is none.")
    if terms is None:
        owners = {term: name for name, own in members.items() for term in own}
        asked = list(members if value == "lag" else dict.fromkeys(owners.get(t, t) for t in names))
    else:
        asked = [terms] if isinstance(terms, str) else list(terms)
        known = {"".join(n.split()): n for n in (members if value == "lag" else [*members, *names])}
        asked = [known.get("".join(str(name).split()), name) for name in asked]
        if not asked or not set(asked) <= set(known.values()):
            raise ValueError(f"terms must be among {listing(known.values(), 20)}, not {terms!r}.")
    panels = [_panel(maps, name, members.get(name), value) for name in asked]
    if terms is None:
        counts = np.array([panel.chosen.sum() for panel in panels])
        kept = np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts) or most)]
        panels = [panels[number] for number in sorted(kept)]
    return panels


def magnified(panels: list[Panel]) -> list[Panel]:
    """Terms in other units would vanish on one scale, so theirs get a power of ten."""
    reaches = [np.nanmax(abs(panel.values), initial=0) for panel in panels]
    largest, result = panels[int(np.argmax(reaches))], []
    for panel, reach in zip(panels, reaches, strict=True):
        vanishes = 0 < 50 * reach < max(reaches) and not (panel.per and panel.per == largest.per)
        power = int(np.log10(max(reaches) / reach)) if vanishes else 0
        result.append(replace(panel, values=panel.values * 10.0**power, power=power))
    return result


def describe(maps: xr.Dataset, panels: list[Panel], value: str) -> str:
    """The label of the colour scale."""
    label = _LABELS.get(value.removeprefix("set_"), value)
    response = units_of(maps, str(maps.attrs.get("formula", "")).partition("~")[0])
    per = {panel.per for panel in panels}
    if value not in ("coef", "stderr") or not (response or any(per)):
        return label
    return f"{label} ({response or 'change'} per {(len(per) == 1 and per.pop()) or 'unit'})"


def units_of(maps: xr.Dataset, text: str) -> str | None:
    """Of a variable, also inside functions that leave its units alone."""
    text, known = text.strip(), json.loads(maps.attrs.get("variable_units", "{}"))
    while text not in known and (found := _KEEPS_UNITS.fullmatch(text)):
        text = found[1] + ")" * (found[1].count("(") - found[1].count(")"))
    return known.get(text.strip("`"))


def _members(maps: xr.Dataset) -> dict[str, list[str]]:
    members: dict[str, list[str]] = {}
    if "term_set" in maps.coords:
        for term, name in zip(maps["term"].values, maps["term_set"].values, strict=True):
            members.setdefault(str(name), []).append(str(term))
    members.pop("", None)
    return members


def _lags(terms: list[str]) -> list[int]:
    """Empty unless all the terms are lags of one variable."""
    found = [match for match in map(_LAG.fullmatch, terms) if match]
    is_one = len(found) == len(terms) and len({match[1] for match in found}) == 1
    return [int(match[2]) for match in found] if is_one else []


def _panel(maps: xr.Dataset, name: str, members: list[str] | None, value: str) -> Panel:
    own = maps.sel(term=members or [name])
    chosen, lags = own["selected"].values.any(axis=-1), _lags(members or [])
    whole = maps.sel(set=name) if members and name in maps.indexes.get("set", ()) else {}
    chosen = whole["set_selected"].values if "set_selected" in whole else chosen
    if "set_best" in whole:
        best = (whole["set_best"].values.astype(object)[..., None] == own["term"].values).argmax(-1)
    else:
        best = np.zeros(chosen.shape, dtype=int)
    if value == "lag":
        values = np.array(lags)[best]
    elif f"set_{value}" in whole:
        values = whole[f"set_{value}"].values
    else:
        values = np.take_along_axis(own[value].values, best[..., None], axis=-1)[..., 0]
    values = np.where(chosen | (value not in ("coef", "lag")), values, np.nan)
    units = {units_of(maps, term) for term in members or [name]}
    return Panel(name, values, np.asarray(chosen), units.pop() if len(units) == 1 else None)
