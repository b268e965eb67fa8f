"""Archives whose residuals are shared between neighbours and persist."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

PLACEBOS = ["index", "site", "field"]


def archive(seed=0, stations=30, steps=150, persistence=0.8, reach=4.0, effect=0.5, means=1.0):
    """`y` follows `true` alone. With no persistence, reach or means, its rows are independent."""
    random = np.random.default_rng(seed)
    lat, lon = random.uniform(35, 47, (2, stations))
    distance = np.hypot(lat - lat[:, None], lon - lon[:, None])
    root = np.linalg.cholesky(np.exp(-distance / reach)) if reach else np.eye(stations)

    def series(*shape):
        shocks = random.normal(size=(*shape, steps + 30))
        return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks)[..., 30:]

    both, true = ("station", "time"), random.normal(size=(stations, steps))
    y = effect * true + root @ (series(stations) + means * random.normal(size=(stations, 1)))
    return xr.Dataset(
        {
            "y": (both, y),
            "true": (both, true),
            "index": ("time", series()),
            "site": ("station", root @ random.normal(size=stations)),
            "field": (both, root @ series(stations)),
        },
        {
            "station": np.arange(stations),
            "time": pd.date_range("2001", periods=steps),
            "lat": ("station", lat),
            "lon": ("station", lon),
        },
    )


def independent(seed=0, **sizes):
    return archive(seed, persistence=0, reach=0, means=0, **sizes)
