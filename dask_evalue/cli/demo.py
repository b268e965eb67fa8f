"""`dask-evalue demo`: select on a simulated station archive, where the truth is known."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dask_evalue as de
from dask_evalue.cli.cluster_flags import Placement
from dask_evalue.cli.flags import Command
from dask_evalue.cli.messages import note

if TYPE_CHECKING:
    import xarray as xr

FORMULA = "temperature ~ ."
TRUTH = {"elevation": -0.0065, "enso": 0.4, "radiation": 0.03, "wind": -0.25}


@click.command("demo", cls=Command, sections=[])
def command(**flags: Any) -> None:
    """Select on a simulated archive, and compare with the truth."""
    from dask_evalue.cli import clusters

    archive = simulate_archive()
    with tempfile.TemporaryDirectory(prefix="dask-evalue-") as folder:
        store = Path(folder, "stations.zarr")
        note("Writing {station} stations by {time:,} days to zarr.".format_map(archive.sizes))
        archive.chunk(station=15).to_zarr(store, consolidated=False)
        note(f"Selecting {FORMULA!r} on two local workers.")
        with clusters.connect(Placement(workers=2, verbose=bool(flags["verbose"]))) as client:
            result = de.select(FORMULA, store, client=client)

    click.echo(result.summary().rstrip("\n"))
    click.echo(f"\n{'':<16}{'truth':>10}{'estimate':>12}")
    for term in result.table.index:
        estimate = f"{result.coef[term]:.4f}" if term in result.selected else "left out"
        click.echo(f"{term:<16}{TRUTH.get(term, 0):>10g}{estimate:>12}")
    found, spurious = TRUTH.keys() & result.selected, set(result.selected) - TRUTH.keys()
    click.echo(f"\nFound {len(found)} of the {len(TRUTH)} true drivers and {len(spurious)} others.")


def simulate_archive(
    n_stations: int = 60, n_days: int = 1_460, *, gaps: float = 0.05, seed: int = 0
) -> "xr.Dataset":
    """Daily weather in which `temperature` depends on the variables of `TRUTH` and no others.

    Variables lie over station, over time, or over both, and each false driver is correlated with
    a true one. All of them, and the errors, persist for days and are shared by neighbours. The
    share `gaps` of the temperatures is missing.
    """
    import numpy as np
    import pandas as pd
    import xarray as xr
    from scipy.signal import lfilter
    from scipy.spatial.distance import cdist

    random = np.random.default_rng(seed)
    sizes = {"station": n_stations, "time": n_days}

    lat, lon = places = random.uniform([10, 70], [30, 88], (n_stations, 2)).T
    sharing = np.linalg.cholesky(np.exp(-cdist(places.T, places.T) / 5))  # a range of 5 degrees

    def noise(*dimensions: str) -> xr.DataArray:
        values = random.standard_normal([sizes[dimension] for dimension in dimensions])
        values = lfilter([0.6], [1, -0.8], values) if "time" in dimensions else values
        return xr.DataArray(
            sharing @ values if "station" in dimensions else values, dims=dimensions
        )

    def resembling(other: xr.DataArray) -> xr.DataArray:
        return 0.6 * other + 0.8 * noise(*map(str, other.dims))

    height, pacific = noise("station"), noise("time")
    sun, breeze = noise("station", "time"), noise("station", "time")
    archive = xr.Dataset(
        {
            "elevation": 400 * np.exp(0.5 * height),
            "coast_distance": 150 * np.exp(0.5 * resembling(height)),
            "enso": pacific,
            "nao": resembling(pacific),
            "radiation": 220 + 45 * sun,
            "humidity": 60 - 8 * resembling(sun),
            "wind": 4 * np.exp(0.4 * breeze),
            "pressure": 1010 - 7 * resembling(breeze),
        },
        coords={
            "station": np.arange(1, n_stations + 1),
            "time": pd.date_range("2000-01-01", periods=n_days),
            "lat": ("station", lat),
            "lon": ("station", lon),
        },
    )
    signal = sum(coefficient * archive[name] for name, coefficient in TRUTH.items())
    temperature = 20 + signal + 0.2 * noise("station") + 1.5 * noise("station", "time")
    archive["temperature"] = temperature.where(random.random((n_stations, n_days)) >= gaps)
    return archive
