"""Fields, real and simulated, and made-up predictors with the shapes that real ones have."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

BOTH = ("time", "station")
FOLDER = Path(os.environ.get("DASK_EVALUE_TEST_DATA", "."))  # of the real fields


def real(name):
    return xr.open_dataset(FOLDER / name)


def persistent(rng, shape, r=0.8):
    values = rng.normal(size=shape)
    for step in range(1, len(values)):
        values[step] = r * values[step - 1] + np.sqrt(1 - r**2) * values[step]
    return values


def long_memory(rng, shape, d=0.4):
    """Fractionally integrated noise, with a Hurst exponent of d + ½."""
    length = 8 * shape[0]
    gain = np.append(0, (2 * np.sin(np.pi * np.fft.rfftfreq(length)[1:])) ** -d)
    waves = np.fft.rfft(rng.normal(size=(length, *shape[1:])), axis=0)
    values = np.fft.irfft((waves.T * gain).T, axis=0)
    return values[: shape[0]] / values.std()


def drifting(rng, shape):
    """A trend of random slope, under persistent noise."""
    trend = np.multiply.outer(np.linspace(-1.7, 1.7, shape[0]), rng.normal(size=shape[1:]))
    return 0.7 * (trend + persistent(rng, shape, 0.5))


@cache
def mixing(places, power):
    """What turns white noise into a map whose correlation is exp(-(5 d / diameter)^power)."""
    lat, lon = np.radians(places)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    distances = cdist(points, points)
    correlation = np.exp(-((5 * distances / distances.max()) ** power))
    return np.linalg.cholesky(correlation + 1e-6 * np.eye(len(points))).T


@dataclass(frozen=True)
class Field:
    """A response by time and station. Placebos persist, and are as smooth, as it says."""

    values: np.ndarray
    places: tuple
    series: object = persistent
    power: float = 1
    binary: bool = False

    def smooth(self, noise):
        return noise @ mixing(self.places, self.power)

    def archive(self, rng, effect=0.2):
        """With six placebos, and a true field worth `effect` of the stations' own spread."""
        steps, stations = self.values.shape
        true = persistent(rng, (steps, stations)) @ mixing(self.places, 1)
        y = self.values + effect * np.nanstd(self.values - np.nanmean(self.values, 0)) * true
        variables = {
            "y": (BOTH, (y > np.median(y)).astype(float) if self.binary else y),
            "true": (BOTH, true),
            "slow_index": ("time", self.series(rng, (steps,))),
            "white_index": ("time", rng.normal(size=steps)),
            "smooth_map": ("station", self.smooth(rng.normal(size=stations))),
            "white_map": ("station", rng.normal(size=stations)),
            "smooth_field": (BOTH, self.smooth(self.series(rng, (steps, stations)))),
            "white_field": (BOTH, rng.normal(size=(steps, stations))),
        }
        lat, lon = (("station", list(values)) for values in self.places)
        time = pd.date_range("1900", periods=steps, freq="MS")
        return xr.Dataset(variables, {"time": time, "lat": lat, "lon": lon})


def _of(array):
    array = array.stack(place=[d for d in array.dims if d != "time"]).transpose("time", "place")
    return Field(array.values.astype(float), (tuple(array.lat.values), tuple(array.lon.values)))


@cache
def divisions(step):
    """Rain in 344 US climate divisions: 124 annual totals, or 600 monthly anomalies of its root."""
    field = _of(real("climdiv_prcp.nc").climdiv_prcp_inches.sel(time=slice("2018")))
    years = field.values.reshape(124, 12, -1)
    if step == "year":
        return replace(field, values=years.sum(axis=1))
    roots = np.sqrt(years[-50:])
    return replace(field, values=(roots - roots.mean(axis=0)).reshape(600, -1))


@cache
def iberia(file, name):
    return _of(real(file)[name].isel(time=slice(900)))


def simulated(rng, series=persistent, power=1, clustered=False, seasonal=0, steps=200):
    """100 stations, with means, a shared series and local weather."""
    places = np.random.default_rng(0).uniform((30, -110), (48, -80), (100, 2))
    if clustered:
        places = places[np.arange(100) % 5] + (places - places.mean(axis=0)) / 15
    field = Field(np.empty(0), tuple(map(tuple, places.T)), series, power)
    weather = 0.4 * series(rng, (steps, 1)) + 0.8 * field.smooth(series(rng, (steps, 100)))
    weather += 0.45 * rng.normal(size=weather.shape)
    weather *= 1 + seasonal * np.cos(np.pi * np.arange(steps) / 6)[:, None]
    return replace(field, values=weather + field.smooth(rng.normal(size=100)))


def with_gaps(rng):
    """A fifth is missing: some at random, and some before a station opened."""
    field = simulated(rng)
    steps, stations = field.values.shape
    late = np.arange(steps)[:, None] < rng.uniform(-1.5 * steps, 0.6 * steps, stations)
    missing = late | (rng.random(late.shape) < 0.125)
    return replace(field, values=np.where(missing, np.nan, field.values))


FIELDS = {
    "monthly rain": lambda rng: divisions("month"),
    "annual rain": lambda rng: divisions("year"),
    "daily temperature, 11 stations": lambda rng: iberia("iberia_stations.nc", "tas"),
    "daily pressure, a grid": lambda rng: iberia("iberia_grid.nc", "psl"),
    "long memory": lambda rng: simulated(rng, long_memory),
    "trends": lambda rng: simulated(rng, drifting),
    "seasonal variance": lambda rng: simulated(rng, seasonal=0.8),
    "very smooth": lambda rng: simulated(rng, power=2),
    "clustered stations": lambda rng: simulated(rng, clustered=True),
    "20% gaps": with_gaps,
    "binary": lambda rng: replace(simulated(rng), binary=True),
}
