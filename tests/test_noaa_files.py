"""Climate indices and GHCN-Daily, as NOAA publishes them."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from table_rows import block_size

import dask_evalue as de
from dask_evalue.cli import command
from dask_evalue.io.sources import open_table

MONTHS = pd.date_range("2000-01-01", periods=30, freq="MS")
INDEX = pd.Series(np.random.default_rng(0).normal(size=30).round(2), MONTHS).mask(
    MONTHS == "2001-03"
)
SEASONS = "DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ"


def by_year(code, pad=True, form="{:7.2f}"):
    values = [*INDEX.fillna(code), *[code] * 6 * pad]
    return "".join(
        f" {2000 + i}" + "".join(map(form.format, values[12 * i : 12 * i + 12])) + "\n"
        for i in range(3)
    )


def by_month(form):
    return "".join(
        form.format(t.year, t.month, value, season=SEASONS.split()[t.month - 1])
        for t, value in INDEX.fillna(-99.9).items()
    )


LAYOUTS = {
    "psl": f"  2000  2002\n{by_year(-9.9)}  -9.9\n  Some index, 1981 2010 base\n https://a.b/c\n",
    "cpc table": f"Title\nYEAR JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC\n{by_year(-999)}",
    "unfinished year": by_year(-99.99, pad=False),
    "fields that touch": by_year(-999.9, form="{:7.2f}"),
    "long": by_month(" {} {:4} {:13.5E}\n"),
    "long with commas": "year,month,value\r\n" + by_month("{},{},{}\r\n"),
    "seasons": " SEAS  YR   TOTAL   ANOM\n" + by_month("  {season} {0}  26.10 {2:6.2f}\n"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_an_index(layout, tmp_path):
    (tmp_path / "soi.long.data").write_text(LAYOUTS[layout])
    index = de.read_index(tmp_path / "soi.long.data")
    assert index.name == "soi" and index.dims == ("time",)
    assert_array_equal(index["time"], MONTHS)
    assert_allclose(index, INDEX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "Read it with pandas"),
        (by_year(-99.99) * 2, "2000-01 twice"),
        (by_year(-99.99).replace(" -99.99", "", 1), "line 2"),
        (by_year(-99.99).replace("-99.99", "oops", 1), "line 2"),
        (by_year(-99.99).replace("0.13", "oops", 1), "line 1"),
        (by_month("{} {} {} 1.5\n"), "have 2"),
        ("2000 1 0.5\n2000 13 0.5\n", "line 2"),
        ("2000 1 -99.9\n", "Every value"),
    ],
)
def test_a_damaged_index_is_refused(text, message, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=message):
        de.read_index(tmp_path / "a")


def test_the_published_indices(real_data):
    nino = de.read_index(real_data / "nina34.data", name="nino34")
    assert nino.count() == nino.size == 836 and nino.mean() == pytest.approx(26.903146)
    assert list(nino.indexes["time"][[0, -1]].strftime("%Y-%m")) == ["1950-01", "2019-08"]
    nao = de.read_index(real_data / "norm.nao.monthly.b5001.current.ascii")
    assert nao.name == "nao" and nao.size == 841 and nao[-1] == 1.3432
    assert de.read_index(real_data / "oni.ascii.txt").sel(time="1950-02").item() == -1.34
    assert "TOTAL" in open_table(real_data / "oni.ascii.txt", {}).columns


def test_rain_in_florida_follows_el_nino(real_data):
    paths = [real_data / "climdiv_prcp.nc", real_data / "nina34.data"]
    joined = open_table(paths, {}).dataset
    rain = joined["climdiv_prcp_inches"][joined["instance_name"].values == b"0803"][0].astype(float)
    y, x = (
        v.groupby("time.month") - v.groupby("time.month").mean() for v in (rain, joined["nina34"])
    )
    winter = xr.Dataset({"y": y, "x": x.shift(time=1)}).sel(time=y["time.season"] == "DJF")
    result = de.select("y ~ x", winter.compute())
    assert result.n_rows == 208
    assert_allclose(result.full.coef, [0.08761323, 0.57964972], rtol=1e-5)


@pytest.fixture
def network():
    """Stored integers by station, element and day. A tenth failed a check."""
    rng, parts = np.random.default_rng(0), []
    for number in range(5):
        days = pd.date_range(f"{1999 + number}-01-20", periods=420)
        for element in ["TMAX", "PRCP", "SNOW"][: 2 + number % 2]:
            own = days[rng.random(420) < 0.8]
            values = {"value": rng.integers(-300, 400, len(own)), "bad": rng.random(len(own)) < 0.1}
            parts.append(
                pd.DataFrame({"id": f"USC0000000{number}", "el": element, "day": own} | values)
            )
    return pd.concat(parts, ignore_index=True)


def as_dly(rows):
    lines = []
    for (station, month, element), own in rows.groupby(["id", rows["day"].dt.to_period("M"), "el"]):
        fields = ["-9999   "] * 31
        for row in own.itertuples():
            fields[row.day.day - 1] = f"{row.value:5}T{' I'[row.bad]}6"
        lines.append(f"{station}{month.strftime('%Y%m')}{element}{''.join(fields)}\n")
    return "".join(lines).encode()


def as_csv(rows):
    lines = (
        f"{r.id},{r.day:%Y%m%d},{r.el},{r.value},,{'I' * r.bad},6,\n" for r in rows.itertuples()
    )
    return "".join(lines).encode()


WRITERS = {
    "dly": as_dly,
    "trimmed dly": lambda rows: b"\r\n".join(map(bytes.rstrip, as_dly(rows).splitlines())),
    "csv.gz": lambda rows: gzip.compress(as_csv(rows)),
    "csv": lambda rows: (
        b"ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" + as_csv(rows)
    ),
}


def write_network(rows, folder, writer=as_dly):
    for station, own in rows.groupby("id"):
        (folder / station).write_bytes(writer(own))


def listed(numbers):
    return "".join(
        f"USC0000000{n} {30 + n:8.4f} {-100 - n:9.4f} {[-999.9, 12][n > 0]:6.1f} TX PLACE {n}\n"
        for n in numbers
    )


@pytest.mark.parametrize("writer", WRITERS)
def test_ghcn_daily_in_physical_units_without_failed_values(writer, network, tmp_path):
    write_network(network, tmp_path, WRITERS[writer])
    with block_size("256kB"):
        dataset = open_table(tmp_path / "US*", {}).dataset
    assert len(dataset["TMAX"].chunks[0]) > 1
    for element, divisor, units in [("TMAX", 10, "degC"), ("PRCP", 10, "mm"), ("SNOW", 1, "mm")]:
        expected = network.query("el == @element and not bad")
        found = dataset[element].to_series().dropna()
        assert found.index.tolist() == list(zip(expected["id"], expected["day"], strict=True))
        assert_array_equal(found, expected["value"] / divisor)
        assert dataset[element].attrs["units"] == units


def test_the_station_list_gives_the_places(network, tmp_path, client):
    write_network(network, tmp_path)
    (tmp_path / "ghcnd-stations.txt").write_text(listed(range(9)))
    maps = de.select_each("TMAX ~ PRCP", tmp_path, by="station", client=client)
    maps = maps.compute(scheduler=client)
    assert_allclose(maps["lon"], -100 - np.arange(5))
    assert_allclose(maps["elevation"], [np.nan, 12, 12, 12, 12])
    good = network.query("not bad").pivot(index=["id", "day"], columns="el", values="value")
    assert_array_equal(maps["n_rows"], good[["TMAX", "PRCP"]].dropna().groupby("id").size())
    assert maps["name"][1] == "PLACE 1"
    (tmp_path / "ghcnd-stations.txt").write_text(listed(range(4)))
    with pytest.warns(de.EValueWarning, match="does not list 'USC00000004'"):
        open_table(tmp_path, {})
    with pytest.raises(ValueError, match="only lists"):
        open_table(tmp_path / "ghcnd-stations.txt", {})


@pytest.mark.parametrize("writer", [as_dly, as_csv])
def test_an_unfinished_station_file_is_refused(writer, network, tmp_path):
    (tmp_path / "a").write_bytes(writer(network[:99])[:-12])
    with pytest.raises(ValueError, match="damaged GHCN-Daily file"):
        open_table(tmp_path / "a", {})


def test_a_published_station(real_data):
    result = de.select("TMAX ~ TMIN", real_data / "USC00411885.dly")
    assert result.n_rows == 719
    assert_allclose(result.full.coef, [13.730889, 0.82601127], rtol=1e-7)


def test_the_command_takes_them(network, tmp_path):
    write_network(network, tmp_path)
    (tmp_path / "soi.data").write_text(LAYOUTS["psl"])
    rows = network.query("el == 'TMAX' and not bad")
    count = INDEX.reindex(rows["day"].dt.to_period("M").dt.start_time).count()
    for index, name in ((f"{tmp_path}/soi.data", "soi"), (f"enso={tmp_path}/soi.data", "enso")):
        arguments = ["select", f"{tmp_path}/US*", index, f"TMAX ~ {name}", "--json"]
        assert json.loads(CliRunner().invoke(command, arguments).stdout)["n_rows"] == count
