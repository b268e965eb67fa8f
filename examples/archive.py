"""From a zarr archive to drivers, maps and a forecast check. Needs the `plot` extra.

python examples/archive.py NEW_FOLDER
"""

import sys
from pathlib import Path

import xarray as xr
from stations import simulate

import dask_evalue as de


def main(folder):
    store = Path(folder, "stations.zarr")
    simulate().chunk(station=15).to_zarr(store, consolidated=False)

    # Elevation lies over stations, ENSO over time and the rest over both: nothing is reshaped.
    # The time and the stations' places are found in the store, and their dependence allowed for.
    pooled = de.select("temperature ~ . + (1 | station)", store, fdr=0.05)
    print(pooled.summary(), end="\n\n")
    pooled.save(Path(folder, "pooled.zarr"))

    # Elevation is constant within a station. Nothing is computed until to_zarr.
    maps = de.select_each("temperature ~ . - elevation", store, by="station", fdr=0.05)
    maps.to_zarr(Path(folder, "maps.zarr"), consolidated=False)
    maps = xr.open_zarr(Path(folder, "maps.zarr"), consolidated=False)
    print("Stations at which each term is selected:")
    print(maps["selected"].sum("station").to_series().to_string(header=False), end="\n\n")
    de.plot_map(maps).savefig(Path(folder, "maps.png"))

    # The year is taken from the time coordinate.
    check = de.rolling_validation("temperature ~ .", store, over="year", window=2)
    print(check)
    check.plot().savefig(Path(folder, "validation.png"))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
