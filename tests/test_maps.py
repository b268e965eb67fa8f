"""`plot_map` draws the right values at the right places."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PatchCollection, QuadMesh
from numpy.testing import assert_allclose, assert_array_equal

import dask_evalue as de

LAGS = "lags(anomaly(nao), 0, 2)"
SQUARE = np.array([[0, 0], [4, 0], [4, 4], [0, 4]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def maps():
    """Four stations: a set of three lags, and a term of its own."""
    terms = [*(f"lag(anomaly(nao), {k})" for k in range(3)), "soi"]
    coef = np.array([[0, 0.5, 0.25, -2], [0.1, 0, 0, 0], [0, 0, 0, 1], [np.nan] * 4])
    selected = np.nan_to_num(coef) != 0
    pvalue = np.array([[0.5, 0.01, 0.001, 0.02], [0.01, 0.2, 0.3, 0.4], [0.9] * 4, [np.nan] * 4])
    by_term = {"coef": coef, "selected": selected, "pvalue": pvalue}
    return xr.Dataset(
        {name: (("station", "term"), values) for name, values in by_term.items()}
        | {
            "set_selected": (("station", "set"), selected[:, :3].any(axis=1, keepdims=True)),
            "set_pvalue": (("station", "set"), [[0.003], [0.03], [0.7], [np.nan]]),
            "set_best": (("station", "set"), [[terms[2]], [terms[0]], [terms[1]], [""]]),
            "set_coef": (("station", "set"), [[0.75], [0.1], [0.05], [np.nan]]),
            "r2": ("station", [0.4, 0.1, 0.2, np.nan]),
            "status": ("station", ["ok", "ok", "ok", "failed"]),
        },
        {
            "term": terms,
            "set": [LAGS],
            "term_set": ("term", [LAGS] * 3 + [""]),
            "lat": ("station", [0.0, 1, 2, 3]),
            "lon": ("station", [175.0, 179, -178, -170]),
        },
        {"formula": "anomaly(rain) ~ .", "variable_units": '{"rain": "mm", "nao": "hPa"}'},
    )


def coloured(ax):
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return [layer for layer in ax.collections if layer.get_array() is not None]


def shown(ax):
    """The coloured dots' values, from west to east."""
    dots = [
        pair
        for c in coloured(ax)
        for pair in zip(c.get_offsets()[:, 0], c.get_array(), strict=True)
    ]
    return [value for _, value in sorted(dots)]


def test_sets_and_terms_share_one_scale_centred_on_zero(maps):
    first, second, bar = de.plot_map(maps).axes
    assert first.get_title() == f"{LAGS}: 2 of 3\nper hPa" and second.get_title() == "soi: 2 of 3"
    assert shown(first) == [0.75, 0.1] and shown(second) == [-2, 1]
    assert {layer.get_clim() for ax in (first, second) for layer in coloured(ax)} == {(-2, 2)}
    assert bar.get_xlabel() == "coefficient (mm per unit)"
    assert de.plot_map(maps, LAGS).axes[1].get_xlabel() == "coefficient (mm per hPa)"
    assert np.ptp(first.get_xlim()) < 20  # across the date line


@pytest.mark.parametrize(
    ("terms", "value", "expected"),
    [
        (None, "lag", [2, 0]),
        (LAGS, "pvalue", [0.003, 0.03, 0.7]),
        ("lag(anomaly(nao),1)", "pvalue", [0.01, 0.2, 0.9]),
        (None, "r2", [0.4, 0.1, 0.2]),
    ],
)
def test_other_values(maps, terms, value, expected):
    figure, ax = plt.subplots()
    assert de.plot_map(maps, terms, value=value, ax=ax) is figure
    assert shown(ax) == expected


def test_a_term_in_tiny_units_stays_visible(maps):
    maps["coef"][:, 3] *= 1e-4
    ax = de.plot_map(maps).axes[1]
    assert ax.get_title().endswith("× 1,000")
    assert_allclose(shown(ax), [-0.2, 0.1])


def test_a_set_without_a_selected_term_shows_its_best(maps):
    maps["set_selected"][2] = True
    ax = de.plot_map(maps, LAGS).axes[0]
    assert ax.get_title().endswith("3 of 3") and shown(ax) == [0.75, 0.1, 0.05]


def test_long_titles_do_not_collide(maps):
    names = [f"{' or '.join(['lag(anomaly(nino34), 1)'] * 3)}{k}" for k in range(4)]
    figure = de.plot_map(maps.drop_vars("term_set").assign_coords(term=names))
    figure.draw_without_rendering()
    boxes = [ax.title.get_window_extent() for ax in figure.axes[:4]]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_marks_shrink_as_the_network_grows(maps):
    def size(count):
        lat, lon = np.random.default_rng(0).uniform(0, 20, (2, count))
        many = maps.isel(station=[0] * count).assign_coords(
            lat=("station", lat), lon=("station", lon)
        )
        return coloured(de.plot_map(many, "soi").axes[0])[0].get_sizes()[0]

    assert size(1) >= size(20) > 2 * size(1_000) > 4 * size(10_000)


def test_what_cannot_be_drawn_is_refused(maps):
    for arguments, message in [
        ({"value": "size"}, "'pvalue'.*'lag'"),
        ({"terms": "enso"}, "must be among"),
        ({"terms": "soi", "value": "lag"}, "must be among"),
        ({"terms": "soi", "value": "r2"}, "whole model"),
        ({"terms": ["soi", LAGS], "ax": plt.subplot()}, "each of 2 terms"),
        ({"x": "east"}, "needs x= and y="),
    ]:
        with pytest.raises(ValueError, match=message):
            de.plot_map(maps, **arguments)
    with pytest.raises(ValueError, match=r"isel\(month=0\)"):
        de.plot_map(maps.expand_dims(month=2))


def test_a_grid_across_the_date_line_is_in_one_piece():
    rng, lon = np.random.default_rng(0), np.array([-175.0, -165, 165, 175])
    x = xr.DataArray(rng.normal(size=(2, 4, 60)), {"lat": [0, 9], "lon": lon}, ["lat", "lon", "t"])
    grid = xr.Dataset({"x": x, "y": x * (x["lon"] % 360) + rng.normal(size=x.shape)})
    ax = de.plot_map(de.select_each("y ~ x", grid, by=["lat", "lon"])).axes[0]
    mesh = [layer for layer in ax.collections if isinstance(layer, QuadMesh)][-1]
    assert_allclose(mesh.get_array(), [[165, 175, 185, 195]] * 2, atol=0.6)
    assert_allclose(mesh.get_coordinates()[0, :, 0], [160, 170, 180, 190, 200])


@pytest.fixture
def regions():
    """A square with a hole, and two squares; the hole runs the wrong way."""
    nodes = np.vstack([SQUARE, SQUARE / 2 + 1, SQUARE + 20, SQUARE + 25])
    x, noise = np.random.default_rng(0).normal(size=(2, 2, 80))
    counts = {name: name for name in ("node_count", "part_node_count", "interior_ring")}
    container = {"geometry_type": "polygon", "node_coordinates": "xs ys"} | counts
    return xr.Dataset(
        {
            "y": (("region", "time"), [[2], [-1]] * x + 0.1 * noise, {"geometry": "shape"}),
            "x": (("region", "time"), x),
            "id": ("region", ["a", "b"], {"cf_role": "timeseries_id"}),
            "shape": ((), 0, container),
            "xs": ("node", nodes[:, 0], {"axis": "X"}),
            "ys": ("node", nodes[:, 1], {"axis": "Y"}),
            "node_count": ("region", [8, 8]),
            "part_node_count": ("part", [4] * 4),
            "interior_ring": ("part", [0, 1, 0, 0]),
        },
        {"lat": ("region", [2.0, 24]), "lon": ("region", [2.0, 24])},
    )


def test_polygons_follow_their_region_through_a_join_and_zarr(regions, tmp_path):
    drivers = regions[["x", "id"]].isel(region=[1, 0])
    for number, by in enumerate(["region", "id"]):
        maps = de.select_each("y ~ x", [drivers, regions.drop_vars("x")], by=by)
        maps.to_zarr(tmp_path / str(number), consolidated=False)
        maps = xr.open_zarr(tmp_path / str(number), consolidated=False).isel({by: [1, 0]})
        assert maps["outline"].values[1] == (
            "MULTIPOLYGON (((0 0,4 0,4 4,0 4,0 0),(1 1,1 3,3 3,3 1,1 1)))"
        )
        [layer] = coloured(de.plot_map(maps).axes[0])
        assert isinstance(layer, PatchCollection)
        assert_allclose(layer.get_array(), [-1, 2], atol=0.05)
        assert_array_equal(
            [p.get_extents().bounds for p in layer.get_paths()], [[20, 20, 9, 9], [0, 0, 4, 4]]
        )


@pytest.mark.parametrize("kept", [[1], [1, 0]])
def test_regions_parted_from_their_nodes_are_dots(regions, kept):
    ax = de.plot_map(de.select_each("y ~ x", regions.isel(region=kept), by="region")).axes[0]
    assert_allclose(shown(ax), [2, -1][-len(kept) :], atol=0.05)


def test_a_table_of_stations_keeps_its_places(regions):
    rows = regions[["x", "y", "id"]].to_dataframe().reset_index(drop=True)
    rows["date"] = np.tile(pd.date_range("2000", periods=80), 2)
    assert_allclose(
        shown(de.plot_map(de.select_each("y ~ x", rows, by="id")).axes[0]), [2, -1], atol=0.05
    )


def test_cartopy_axes_project_the_places(maps, regions):
    crs = pytest.importorskip("cartopy.crs")
    for drawn, corner in (
        (maps, (175, 0)),
        (de.select_each("y ~ x", regions, by="region"), (0, 0)),
    ):
        ax = plt.figure().add_subplot(projection=crs.Mercator(central_longitude=100))
        de.plot_map(drawn, ax=ax)
        layer, place = coloured(ax)[0], ax.projection.transform_point(*corner, crs.PlateCarree())
        if isinstance(layer, PatchCollection):
            found = layer.get_transform().transform(layer.get_paths()[0].vertices)
        else:
            found = layer.get_offset_transform().transform(layer.get_offsets())
        assert_allclose(found[0], ax.transData.transform(place))
        assert ax.bbox.contains(*found[0])


def test_the_climate_divisions(real_data):
    paths = [real_data / "climdiv_prcp.nc", real_data / "nina34.data"]
    maps = de.select_each("climdiv_prcp_inches ~ nina34", paths, by="instance", n_resamples=50)
    figure = de.plot_map(maps.isel(instance=maps["instance_name"].str.startswith("08").values))
    paths = [path for layer in figure.axes[0].collections for path in layer.get_paths()]
    nodes = np.vstack([path.vertices for path in paths])
    assert len(paths) == 7  # Florida's, from Pensacola to the Keys
    assert_allclose([nodes.min(axis=0), nodes.max(axis=0)], [[-87.6, 24.5], [-80, 31]], atol=0.2)
