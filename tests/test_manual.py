"""The manual's examples and the example scripts, run as a reader would run them."""

import re
import runpy
import sys
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import frame

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!-->\n)```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Runs a script of examples/ in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(ROOT / "examples" / name, run_name="__main__")
        return capsys.readouterr().out

    yield run
    plt.close("all")


def write_rain_files():
    rows = frame(p=3).assign(rain=lambda rows: np.maximum(rows["y"], 0)).drop(columns="y")
    rows.to_csv("rain.csv", index=False)
    rows.to_csv("rain.txt", sep=";", decimal=",", encoding="cp1252", index=False)
    Path("rain").mkdir()
    rows.to_parquet("rain/0.parquet")
    archive = rows.rename_axis("day").to_xarray()
    archive.to_zarr("rain.zarr", zarr_format=2, encoding={"rain": {"_FillValue": 0}})
    archive.drop_vars("rain").to_zarr("drivers.zarr", consolidated=False)
    archive[["rain"]].to_zarr("observations.zarr", consolidated=False)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_a_pages_examples_run_and_print_what_it_shows(page, script, capsys):
    write_rain_files() if page.name == "files.md" else script("stations.py", "stations.zarr")
    names = {"__name__": "__main__"}
    with dask.config.set({"evalue": {}}):  # so that a page's settings end with it
        for code, shown in EXAMPLE.findall(page.read_text()):
            exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_archive_walk_through(script, tmp_path):
    assert re.search(r"^sunshine +60$", script("archive.py", tmp_path / "new"), re.MULTILINE)
    assert {path.name for path in tmp_path.glob("new/*.png")} == {"maps.png", "validation.png"}


def test_the_worked_model(script):
    assert script("own_model.py") == "mean: ['moisture']\nupper tail: ['moisture', 'instability']\n"


@pytest.mark.filterwarnings("ignore::dask_evalue.EValueWarning")
def test_the_monsoon_study(script, real_data, tmp_path):
    printed = script("monsoon.py", real_data / "rainsmall.csv", tmp_path)
    assert re.findall(r"p-value.*\n\* +(\w+)", printed)[:2] == ["TMAX", "TMAX"]
    assert len(list(tmp_path.glob("*.png"))) == 3
