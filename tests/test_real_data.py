"""Public data, against values from lme4 and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from table_rows import FEW_STATIONS

import dask_evalue as de

pytestmark = pytest.mark.filterwarnings(f"ignore:{FEW_STATIONS}")

MONSOON = "np.log1p(PRCP) ~ . - STATION_NAME + (1 | year)"
CITIES = "daily_surface_cancities_1990-1993.nc"
RIGHT_VALUES = {
    CITIES: (
        "tas ~ huss + ps + rsds + rlds + snw + lat",
        7305,
        [265.27694, 358.00643, -0.00018838454, 0.03133647, 0.13096163, -0.27195441, -0.23319254],
    ),
    "ahccd_1950-2013.nc": ("pr ~ tasmax", 68_352, [2.0683264, 0.044614841]),
}


def assert_right(data, formula, n_rows, coefficients, rtol=1e-7, **options):
    result = de.select(formula, data, **options)
    assert result.n_rows == n_rows
    assert_allclose(result.full.coef, coefficients, rtol=rtol)


def test_the_monsoon_fit_is_lme4s(real_data):
    result = de.select(MONSOON, pd.read_csv(real_data / "rainsmall.csv").query("year < 2003"))
    full = result.full
    assert result.n_rows == 897 and full.reml_criterion == pytest.approx(2710.01338, abs=1e-4)
    spreads = np.sqrt([full.random_cov["year"].iloc[0, 0], full.scale])
    assert_allclose(spreads, [0.4801915, 1.0211449], rtol=1e-4)
    assert_allclose(full.coef[["TMAX", "ELEVATION"]], [-0.06660642, -0.003507649], rtol=1e-5)
    assert (result.table["evalue"] / result.table["reference"]).idxmin() == "TMAX"


@pytest.mark.filterwarnings("ignore:The mixed model is on the boundary")
def test_the_monsoon_forecasts_beat_the_full_models(real_data):
    check = de.rolling_validation(MONSOON, real_data / "rainsmall.csv", over="year", window=25)
    assert list(check.scores.index) == list(range(2003, 2013))
    assert check.scores["mse_full"].mean() == pytest.approx(2.947, abs=1e-3)
    assert check.scores["mse_selected"].mean() <= 1.7 and check.selected["TMAX"].all()


def test_two_river_stores(real_data):
    stores = [real_data / "riverdl_drivers.zarr", real_data / "riverdl_obs.zarr"]
    formula = "temp_c ~ seg_tave_air + seg_rain + seg_outflow + seg_slope"
    assert_right(
        stores, formula, 3558, [5.7652069, 0.68892127, 21.230861, -0.016762995, -110.33463]
    )
    with pytest.warns(de.EValueWarning, match="'seg_humid' is constant"):
        de.select(f"{formula} + seg_humid", stores)


def test_north_dakota(real_data):
    path, formula = real_data / "479615.NorthDakota.csv", "TPCP ~ MMXT + MMNT + DP01 + DP05 + DP10"
    values = [25.254942, -0.097780769, 0.13350185, 22.768283, 46.233876, 83.898219, 0.01924555]
    assert_right(path, f"{formula} + TSNW", 6641, values, na_values=[-9999])
    with pytest.warns(de.EValueWarning, match="is -9999 in .*na_values"):
        de.select(formula, path)


def test_a_rescaled_copy_in_float32_is_named(real_data):
    with pytest.warns(de.EValueWarning, match="'swe' is a combination of 'snw'"):
        de.select("tas ~ huss + snw + swe", real_data / CITIES)


@pytest.mark.parametrize("name", RIGHT_VALUES)
def test_netcdf(real_data, name):
    assert_right(real_data / name, *RIGHT_VALUES[name])


@pytest.mark.filterwarnings("ignore:.*(Zarr (V|format )3|Consolidated metadata)")
@pytest.mark.parametrize("name", RIGHT_VALUES)
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.slow
def test_netcdf_rewritten_as_zarr(real_data, tmp_path, name, version, packed):
    formula = RIGHT_VALUES[name][0]
    with xr.open_dataset(real_data / name) as opened:
        used = [variable for variable in opened.data_vars if variable in formula.split()]
        archive = opened[used].load().drop_encoding()
    for variable in archive.data_vars.values() if packed else ():
        low, high = float(variable.min()), float(variable.max())
        packing = {"scale_factor": (high - low) / 1e9, "add_offset": low, "_FillValue": -1}
        variable.data, variable.encoding = variable.data.astype(float), packing | {"dtype": "int32"}
    archive = archive.transpose(*reversed(archive[used[0]].dims)).chunk(time=997, location=2)
    archive.to_zarr(tmp_path / "archive", zarr_format=version)
    assert_right(tmp_path / "archive", *RIGHT_VALUES[name], rtol=1e-6)
