"""The Dataset of `select_each`, as the command prints and saves it."""

import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from dask_evalue.io.archive.outlines import OUTLINE
from dask_evalue.results.export import spreadsheet_safe
from dask_evalue.results.storage import store_at
from dask_evalue.storage.access import is_url
from dask_evalue.storage.atomic import atomic_directory

VARIABLES = ("selected", "evalue", "reference", "coef", "n_rows", "status")
STATUSES_SHOWN = 8


@dataclass(frozen=True)
class Maps:
    dataset: xr.Dataset

    @classmethod
    def load(cls, path: str) -> "Maps | None":
        """None if something else is there."""
        try:
            dataset = xr.open_zarr(store_at(path), consolidated=is_url(path), chunks=None)
        except (KeyError, ValueError, FileNotFoundError, NotADirectoryError):
            return None
        return cls(dataset.load()) if set(VARIABLES) <= set(dataset) else None

    def save(self, path: Path | str, overwrite: bool) -> None:
        # Zarr 3 has no standard for text of fixed width.
        coords = self.dataset.coords.items()
        labels = {name: coord.astype(object) for name, coord in coords if coord.dtype.kind == "U"}
        with atomic_directory(path, overwrite) as draft:
            self.dataset.assign_coords(labels).drop_encoding().to_zarr(
                draft, mode="w", consolidated=False
            )

    @property
    def by(self) -> list[str]:
        return [str(dimension) for dimension in self.dataset["status"].dims]

    @property
    def fitted(self) -> xr.DataArray:
        return self.dataset["status"] == "ok"

    def summary(self) -> str:
        n_fitted = int(self.fitted.sum())
        lines = [f"Selected by {', '.join(self.by)}: {n_fitted:,} of {self.fitted.size:,} fitted"]
        if n_fitted:
            lines += ["", self._by_term(n_fitted).to_string(index_names=False, na_rep="")]
        if n_fitted and "set" in self.dataset.dims:
            counts = self.dataset["set_selected"].sum(self.by).to_series()
            lines += ["", "Sets:", *(f"{n:>7,}  {name}" for name, n in counts.items())]
        failures = self.dataset["status"].to_series().value_counts().drop("ok", errors="ignore")
        if len(failures):
            lines += ["", "Not fitted:"]
            lines += [f"{n:>7,}  {status}" for status, n in failures.head(STATUSES_SHOWN).items()]
        if others := failures.iloc[STATUSES_SHOWN:].sum():
            lines.append(f"{others:>7,}  for other reasons, which --csv lists")
        return "\n".join(lines)

    def to_csv(self) -> str:
        return str(spreadsheet_safe(self._table()).to_csv(index=False, lineterminator="\n"))

    def to_json(self) -> str:
        table = self._table()
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        return json.dumps({"by": self.by, "table": rows}, default=str)

    def _by_term(self, n_fitted: int) -> pd.DataFrame:
        table = self._table()
        chosen = table[table["selected"] & (table["status"] == "ok")].groupby("term")
        terms = self.dataset["term"].to_numpy()
        counts = chosen.size().reindex(terms, fill_value=0)
        return pd.DataFrame(
            {
                "selected in": counts.map("{:,}".format),
                "share": (counts / n_fitted).map("{:.0%}".format),
                "median coef": chosen["coef"].median().dropna().map("{:.4g}".format),
            },
            index=terms,
        )

    def _table(self) -> pd.DataFrame:
        """A row for each group and term."""
        labels = [*self.by, "term"]
        dataset = self.dataset
        if "set" in dataset.dims:  # each term carries its own set's test
            sets = dataset[["set_pvalue", "set_selected"]].reset_coords(drop=True)
            sets = sets.reindex(set=[*sets["set"].values, ""], fill_value={"set_selected": False})
            dataset = dataset.assign(
                sets.sel(set=dataset["term_set"], drop=True).drop_vars("set", errors="ignore")
            )
        extra = set(dataset.dims) - set(labels)
        table = dataset.drop_dims(extra).to_dataframe(labels).reset_index()
        others = sorted(set(table.columns) - {*labels, *VARIABLES, OUTLINE})
        return table[[*labels, *VARIABLES, *others]]
