"""A simulated station archive for the other examples. Write one with

python examples/stations.py stations.zarr
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal


def simulate(n_stations=60, n_days=1826):
    """Temperature follows sunshine and elevation everywhere, wind in the west, ENSO in the south.

    Humidity and pressure only resemble true drivers. Each day is like the one before it, and
    neighbours share their weather.
    """
    random = np.random.default_rng(0)
    lat, lon, elevation = random.uniform([8, 68, 0], [32, 92, 1500], (n_stations, 3)).T
    sharing = np.linalg.cholesky(np.exp(-np.hypot(lat - lat[:, None], lon - lon[:, None]) / 5))

    def weather(*dims):
        shocks = random.standard_normal([{"station": n_stations, "time": n_days}[d] for d in dims])
        series = signal.lfilter([0.8], [1, -0.6], shocks)
        return xr.DataArray(sharing @ series if "station" in dims else series, dims=dims)

    sun, wind = weather("station", "time"), weather("station", "time")
    archive = xr.Dataset(
        {
            "elevation": ("station", elevation),
            "enso": weather("time"),
            "sunshine": 7 + 2 * sun,
            "humidity": 60 - 6 * sun + 8 * weather("station", "time"),
            "wind": 5 + wind,
            "pressure": 1010 - 4 * wind + 5 * weather("station", "time"),
        },
        coords={
            "station": np.arange(n_stations),
            "time": pd.date_range("2015-01-01", periods=n_days),
            "lat": ("station", lat),
            "lon": ("station", lon),
        },
    )
    temperature = (
        24
        - 0.0065 * archive["elevation"]
        + 0.5 * archive["sunshine"]
        - 0.07 * (83 - archive["lon"]).clip(0) * wind
        + 0.08 * (22 - archive["lat"]).clip(0) * archive["enso"]
        + 1.5 * weather("station", "time")
    )
    return archive.assign(temperature=temperature.where(random.random(temperature.shape) > 0.05))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    simulate().chunk(station=15).to_zarr(sys.argv[1], consolidated=False)
