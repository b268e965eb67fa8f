"""Text, HTML and plots."""

import io
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import frame

import dask_evalue as de
from dask_evalue.cli.demo import simulate_archive

NAMES = {"x0": "<b>rain</b> & co", "x1": "=SUM(A1:A9)", "x2": r"$\cost{$; echo", "x3": "\x1b[2J"}


@pytest.fixture(scope="module")
def result():
    return de.select("y ~ .", frame().rename(columns=NAMES))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def test_the_summary_ranks_terms_and_is_frank_about_errors(result):
    text = result.summary()
    ranked = (result.table["evalue"] / result.table["reference"]).nsmallest(3).index
    assert [line[3:].split("  ")[0] for line in text.splitlines() if line[:1] == "*"] == [*ranked]
    assert "optimistic after selection" in text and "\x1b" not in text


def test_names_stay_text_in_html_and_csv(result):
    page = ElementTree.fromstring(result._repr_html_().replace("\x1b", ""))
    assert not page.findall(".//b") and "✓ <b>rain</b> & co" in [td.text for td in page.iter("td")]
    assert pd.read_csv(io.StringIO(result.to_csv()))["term"][1] == "'=SUM(A1:A9)"


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_ranked_plot_draws_the_tables_values(result):
    ax = result.plot()
    drawn(ax.figure)
    selected = next(line for line in ax.lines if line.get_label() == "selected")
    assert_allclose(np.sort(selected.get_xdata()), np.sort(result.table["evalue"][:3]))
    assert len(ax.get_yticklabels()) == 8


def test_the_path_crosses_one_where_terms_are_lost(result):
    ax = result.plot("path")
    drawn(ax.figure)
    curves = [line.get_data() for line in ax.lines if len(line.get_xdata()) > 2]
    assert sum(np.interp(result.tau, *curve) < 1 for curve in curves) == 3
    assert all(ratios[-1] > 1 for _, ratios in curves)


def test_validation_has_the_papers_four_panels():
    check = de.rolling_validation("temperature ~ .", simulate_archive(20), over="year", window=2)
    for station in (None, "station"):
        bias, mse, *others = drawn(check.plot(station=station)).axes
        assert_allclose(bias.lines[1].get_ydata(), check.scores["bias_selected"])
        assert_allclose(mse.lines[0].get_ydata(), check.scores["mse_full"])
        assert "2003" in others[0].get_title() and "residuals" in others[1].get_title()


def test_a_map_of_stations_and_of_a_grid():
    archive = simulate_archive(6, 400)
    grid = archive.assign_coords(
        lat=("station", [1, 1, 1, 2, 2, 2]), lon=("station", [4, 5, 6] * 2)
    )
    grid = grid.set_index(station=["lat", "lon"]).unstack()
    for data, by in ((archive, "station"), (grid, ["lat", "lon"])):
        maps = de.select_each("temperature ~ radiation + nao", data, by=by)
        titles = [ax.get_title() for ax in drawn(de.plot_map(maps, ["radiation", "nao"])).axes]
        assert titles[0] == "radiation: 6 of 6" and titles[1].startswith("nao")


def test_a_missing_extra_gives_a_one_line_hint(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"^This needs matplotlib.*\[plot\]'$"):
        result.plot()
