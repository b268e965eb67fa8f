"""What `select_each` keeps in its Dataset so that each cell can predict."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_evalue.arrays import Array
from dask_evalue.design.encoder import Coded
from dask_evalue.design.series.stations import grid_keys
from dask_evalue.formula.cycles import find_stations, station_keys
from dask_evalue.io.table import Piece, piece_length
from dask_evalue.io.variables import Variable, missing_rows
from dask_evalue.models.links import inverse_link
from dask_evalue.results.equations import Equation, FormulaModel
from dask_evalue.results.format1 import decode_design, encode_design
from dask_evalue.results.history_format import decode_variable, encode_variable
from dask_evalue.results.several import Several

_ATTRIBUTE = "dask_evalue_model"


@dataclass(frozen=True)
class CellModel:
    """One formula, whose coefficients differ from cell to cell."""

    formula: FormulaModel
    link: Mapping[str, Any] | None
    intercept: bool
    labels: Mapping[str, Variable]  # the coordinates that tell cells apart, as rows give them
    needs_offset: bool

    def stored_in(self, maps: xr.Dataset, source: xr.Dataset | None) -> xr.Dataset:
        """With a description among the attributes, and a variable for each anomaly's cycles."""
        arrays: dict[str, Any] = {}
        document = {
            "design": encode_design(self.formula, arrays),
            "link": self.link,
            "intercept": self.intercept,
            "labels": {name: encode_variable(variable) for name, variable in self.labels.items()},
            "needs_offset": self.needs_offset,
        }
        coordinates = list(self.labels)
        for call, cycle in _cycles(document).items():
            name, keys = cycle["array"], f"{cycle['array']}_station"
            dims = cycle["dims"] or [keys] * arrays[keys].ndim
            values = xr.Variable(
                (*dims, f"{name}_coefficient"),
                arrays[name],
                {"long_name": f"annual cycle in {call}"},
            )
            even = {dim: max(lengths) for dim, lengths in values.chunksizes.items()}
            maps[name] = values.chunk(even) if even else values  # zarr takes only even chunks
            coordinates += cycle["columns"] if cycle["dims"] else []
            maps = maps.assign_coords({keys: arrays[keys]} if keys in dims else {})
        for name in coordinates:
            if source is not None and name in source.variables and name not in maps.variables:
                maps.coords[name] = writable(source[name])
        return maps.assign_attrs({_ATTRIBUTE: json.dumps(document)})

    @classmethod
    def of(cls, maps: Any) -> "CellModel":
        if not isinstance(maps, xr.Dataset) or _ATTRIBUTE not in maps.attrs:
            raise ValueError(
                "maps must be a Dataset from select_each, with its attributes, but this has no "
                f"{_ATTRIBUTE!r}. If an earlier version made it, select again."
            )
        document, arrays = json.loads(maps.attrs[_ATTRIBUTE]), {}
        for cycle in _cycles(document).values():
            name, keys = cycle["array"], f"{cycle['array']}_station"
            values = _variable(maps, name)
            dims, arrays[keys], _ = grid_keys(
                maps, [keys] if keys in maps.coords else cycle["columns"]
            )
            arrays[name] = values.transpose(*dims, ...).data
        formula = decode_design(document["design"], arrays)
        assert isinstance(formula, FormulaModel)
        labels = {name: decode_variable(stored) for name, stored in document["labels"].items()}
        return cls(
            formula, document["link"], document["intercept"], labels, document["needs_offset"]
        )

    @property
    def terms(self) -> list[Coded]:
        return [*[Coded((), ())] * self.intercept, *self.formula.terms]

    @property
    def variables(self) -> list[str]:
        factors = [*self.formula.offsets, *(f for term in self.terms for f in term.factors)]
        return list(dict.fromkeys(name for factor in factors for name in factor.variables))

    def cells(self, maps: xr.Dataset, *names: str) -> list[Any]:
        """The cells' keys and then, for each of the variables `names`, a row for each cell."""
        # A date is known to the rows as a number of days.
        dates = {
            name: maps[name].copy(data=v.read(maps[name].values.ravel()).reshape(maps[name].shape))
            for name, v in self.labels.items()
            if v.kind == "date" and not v.part and maps[name].dtype.kind in "MO"
        }
        dims, keys, _ = grid_keys(maps.assign_coords(dates), list(self.labels))
        columns = [name for term in self.terms for name in self.formula.encoder.column_names(term)]
        columns = (
            several.naming.names(columns[1:]) if (several := Several.of(self.link)) else columns
        )
        tables = (_variable(maps.sel(column=columns), name).transpose(*dims, ...) for name in names)
        return [keys.ravel(), *(table.data.reshape(keys.size, -1) for table in tables)]

    def bare(self) -> "CellModel":
        """Without the cycles, which tasks get from the table."""
        return replace(self, formula=replace(self.formula, history=None))

    def locate(self, piece: Piece, keys: Array) -> Array:
        """Each row's cell, or -1 if it has no label."""
        labels = [replace(variable, is_label=True).take(piece) for variable in self.labels.values()]
        places = np.zeros(piece_length(piece), dtype=int)
        for gaps in map(missing_rows, labels):
            places[slice(0) if gaps is None else gaps] = -1
        labels = [column[places == 0] for column in labels]
        own = station_keys(labels, len(labels[0]))
        places[places == 0] = find_stations(keys, own, labels, "a model")
        return places

    def mean(self, piece: Piece, cells: Array, coef: Array, skip_unseen: bool = False) -> Array:
        assert self.link is not None
        return inverse_link(
            self.link, self.offset(piece) + self.eta(piece, cells, coef, skip_unseen)
        )

    def offset(self, piece: Piece) -> Array:
        return Equation(self.formula.encoder, [], np.empty(0), self.formula.offsets, [])(piece)

    def eta(self, piece: Piece, cells: Array, coef: Array, skip_unseen: bool = False) -> Array:
        """A cell needs only the variables that it selected. One with no fit gives NaN."""
        encoder, start = self.formula.encoder, 0
        eta = np.where((cells < 0) | np.isnan(np.fmax.reduce(coef, axis=1))[cells], np.nan, 0)
        for term in self.terms:
            width = encoder.width(term)
            slopes, start = np.nan_to_num(coef[:, start : start + width]), start + width
            if not len(rows := np.flatnonzero(np.count_nonzero(slopes, axis=1)[cells])):
                continue
            equation = Equation(encoder, [term], np.empty(0), [], [])
            part = {name: getattr(piece[name], "array", piece[name])[rows] for name in piece}
            values, usable = equation.complete(part, equation.variables, skip_unseen)
            eta[rows[~usable]], rows = np.nan, rows[usable]
            with np.errstate(invalid="ignore"):
                X = encoder.matrix([term], values, len(rows))
                eta[rows] += np.einsum("ij,ij->i", X, slopes[cells[rows]])
        return eta


def writable(coord: xr.DataArray) -> xr.Variable:
    """Without the store's chunks, and without fixed-width text, which zarr 3 does not specify."""
    if coord.chunks and coord.dtype.kind in "biuf":
        return xr.Variable(coord.dims, coord.data.rechunk(-1), coord.attrs)
    values = coord.to_numpy()
    if values.dtype.kind in "SU":
        values = values.astype(str).astype(object)
    return xr.Variable(coord.dims, values, coord.attrs)


def _cycles(document: Mapping[str, Any]) -> dict[str, Any]:
    return document["design"].get("history", {}).get("cycles", {})


def _variable(maps: xr.Dataset, name: str) -> xr.Variable:
    if name not in maps.variables:
        raise ValueError(f"maps must keep the variables that select_each gave, but lacks {name!r}.")
    return maps.variables[name]
