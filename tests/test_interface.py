"""What a caller sees: signatures, types, and docstrings whose examples run."""

import doctest
import inspect
import warnings
from dataclasses import fields

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_evalue as de
from dask_evalue.options import Options

ENTRY_POINTS = [
    de.select,
    de.select_arrays,
    de.select_fitted,
    de.select_each,
    de.rolling_validation,
]
PUBLIC = [getattr(de, name) for name in dir(de) if not name.startswith("_")]
METHODS = [f for name, f in vars(de.Result).items() if callable(f) and not name.startswith("_")]


@pytest.mark.parametrize("function", ENTRY_POINTS)
def test_options_show_in_the_signature_and_the_docstring(function):
    parameters = inspect.signature(function).parameters
    assert parameters["n_resamples"].default == 1000
    assert all(p.kind != p.VAR_KEYWORD for p in parameters.values())
    keywords = [name for name, p in parameters.items() if p.kind == p.KEYWORD_ONLY]
    assert all(f"\n{name} : " in inspect.getdoc(function) for name in keywords)


def test_select_shows_every_option():
    assert {f.name for f in fields(Options)} <= set(inspect.signature(de.select).parameters)


@pytest.mark.parametrize("thing", PUBLIC + METHODS, ids=lambda thing: thing.__name__)
def test_everything_public_has_an_example_that_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(500, 3)), columns=["enso", "nao", "rain"])
    data["rain"] += data["enso"]
    archive = (
        data.set_axis(pd.MultiIndex.from_product([range(5), range(100)]))
        .rename_axis(["station", "time"])
        .to_xarray()
        .assign_coords(lat=("station", rng.random(5)), lon=("station", rng.random(5)))
    )
    names = {"de": de, "np": np, "pd": pd, "xr": xr, "rng": rng, "data": data, "archive": archive}
    names["result"] = de.select("rain ~ .", data)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, "example", None, 0)
    with warnings.catch_warnings():
        outcome = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert outcome.attempted and not outcome.failed
