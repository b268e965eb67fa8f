"""The command's flags, output and exit status."""

import io
import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_evalue as de
from dask_evalue.cli import command
from dask_evalue.cli.demo import TRUTH, simulate_archive

BIN = Path(sys.executable).parent
SELECT = ["select", "rows.csv", "y ~ a + b + c"]
EACH = ["each", "stations.zarr", "temperature ~ radiation + humidity + wind", "--by", "station"]


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.standard_normal((300, 3)), columns=["a", "b", "c"])
    rows["y"] = 2 * rows["a"] - rows["c"] + random.standard_normal(300)
    rows.to_csv("rows.csv", index=False)
    return rows


@pytest.fixture
def archive():
    archive = simulate_archive(5, 1_000)
    archive["temperature"][0] = np.nan
    archive.chunk(station=2).to_zarr("stations.zarr", consolidated=False)
    return archive


def run(*arguments, status=0):
    outcome = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def table(outcome):
    return pd.read_csv(io.StringIO(outcome.stdout), index_col="term")


def options_passed(*flags):
    with mock.patch.object(de, "select") as select:
        select.return_value.summary.return_value = ""
        run(*SELECT, *flags)
    return select.call_args.kwargs


def test_help_imports_none_of_the_scientific_stack():
    code = (
        "import sys; from dask_evalue.cli import command\n"
        "for name in [[], *([name] for name in command.commands)]:\n"
        "    command([*name, '--help'], standalone_mode=False)\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--na-values" in child.stdout
    assert not {"dask", "numpy", "pandas", "scipy", "xarray"} & set(child.stderr.split())


def test_it_is_a_command_of_dask_too():
    version = subprocess.check_output([BIN / "dask", "evalue", "--version"], text=True)
    assert de.__version__ in version


def test_every_flag_is_documented():
    docs = Path(__file__).parents[1] / "docs"
    text = (docs / "command.md").read_text() + (docs / "hpc.md").read_text()
    flags = [(flag.secondary_opts or flag.opts)[0] for flag in command.commands["each"].params]
    assert [flag for flag in flags if flag.startswith("--") and flag not in text] == []


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--tau 2.5 --random-state 0", {"tau": 2.5, "random_state": 0}),
        ("--tau log --method paper", {"tau": "log", "method": "paper"}),
        ("--tau 2,4 --tune cv", {"tau": [2, 4], "tune": "cv"}),
        ("--tune holdout --validation rows.csv", {"tune": "holdout", "validation": "rows.csv"}),
        ("--keep a --keep b --refit", {"keep": ["a", "b"], "refit": True}),
        ("--screen none --no-progress", {"screen": None, "progress": False}),
        ("--na-values -9999 --na-values M", {"na_values": [-9999, "M"]}),
        ("--na-values -9999 --na-values a=99.9", {"na_values": {None: [-9999], "a": [99.9]}}),
    ],
)
def test_only_the_options_given_are_passed_on(flags, options):
    assert options_passed(*flags.split()) == {"client": None, **options}


def test_subset_flags_make_a_scheme():
    options = options_passed("--bootstrap", "blb", "--subset-size", 100, "--subset-count", 4)
    assert options["bootstrap"] == de.BLB(size=100, count=4)


def test_select_prints_what_the_library_gives():
    result = de.select("y ~ a + b + c", "rows.csv")
    assert result.selected == ["a", "c"]
    plain = run(*SELECT)
    assert (plain.stdout.strip(), plain.stderr) == (result.summary().strip(), "")
    assert json.loads(run(*SELECT, "--json").stdout)["selected"] == result.selected
    np.testing.assert_allclose(table(run(*SELECT, "--csv"))["evalue"], result.table["evalue"])


def test_progress_stays_out_of_standard_output():
    outcome = run(*SELECT, "--progress", "--json")
    assert json.loads(outcome.stdout)["selected"] == ["a", "c"]
    assert outcome.stderr


def test_csv_flags_describe_the_file(rows):
    text = "a title\n" + rows.to_csv(index=False, sep="\t", decimal=",")
    Path("odd.txt").write_text(text, encoding="utf-16")
    dialect = ["--encoding", "utf-16", "--delimiter", r"\t", "--decimal", ",", "--skip-rows", 1]
    odd = run("select", "odd.txt", SELECT[2], *dialect, "--csv")
    pd.testing.assert_frame_equal(table(odd), table(run(*SELECT, "--csv")))


def test_several_stores_are_merged(archive):
    archive[["temperature"]].to_zarr("observed.zarr", consolidated=False)
    archive.drop_vars("temperature").to_zarr("drivers.zarr", consolidated=False)
    merged = run("select", "drivers.zarr", "observed.zarr", EACH[2], "--csv")
    pd.testing.assert_frame_equal(table(merged), table(run("select", *EACH[1:3], "--csv")))


def test_a_warning_is_one_line_on_standard_error(rows):
    rows.assign(b=1.0).to_csv("rows.csv", index=False)
    outcome = run(*SELECT, "--json")
    (line,) = outcome.stderr.splitlines()
    assert line.startswith("Warning: ") and "'b'" in line
    assert json.loads(outcome.stdout)["selected"] == ["a", "c"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["select", "absent.csv", "y ~ a"], 1, "'absent.csv'"),
        (["select", "rows.csv", "y", "~", "a"], 1, "'y'"),
        (["select", "y ~ a", "rows.csv"], 1, "put it last"),
        (["select", "rows.csv", "y ~ absent"], 1, "absent"),
        (["select", "rows.csv", "y ~ (a"], 1, "(a"),
        ([*SELECT, "--family", "cauchy"], 1, "cauchy"),
        ([*SELECT, "--tau", -1, "--cluster", "slurm", "--dry-run"], 1, "positive number"),
        ([*SELECT, "--tau", "large"], 2, "2,4,8"),
        ([*SELECT, "--na-values", "99,9"], 2, "decimal point"),
        ([*SELECT, "--subset-size", 50], 2, "--bootstrap moon|blb|sdb"),
        ([*SELECT, "--bootstrap", "sdb", "--subset-count", 5], 2, "--bootstrap blb"),
        ([*SELECT, "--json", "--csv"], 2, "Give one"),
        ([*SELECT, "--overwrite"], 2, "applies to --out"),
        ([*SELECT, "--out", "rows.csv", "--overwrite"], 1, "which the run reads"),
        ([*SELECT, "--out", "rows.csv/result.zarr"], 1, "can be written to"),
        (["each", "rows.csv", "y ~ a", "--by", "b", "--time-block", "x"], 2, "whole number"),
        (["show", "absent.zarr"], 1, "absent.zarr"),
        (["show", "rows.csv"], 1, "rows.csv"),
    ],
)
def test_bad_input_gets_a_plain_error(arguments, status, message):
    outcome = run(*arguments, status=status)
    assert outcome.stdout == ""
    assert outcome.stderr.splitlines()[-1].startswith("Error: ")
    assert message in outcome.stderr.splitlines()[-1]


@pytest.mark.parametrize("style", [[], ["--json"], ["--csv"]])
def test_show_prints_what_select_printed(style):
    printed = run(*SELECT, *style, "--out", "results/result.zarr").stdout
    assert run("show", "results/result.zarr", *style).stdout == printed


def test_out_is_refused_before_any_work_unless_overwriting():
    run(*SELECT, "--out", "result.zarr")
    with mock.patch.object(de, "select") as select:
        assert "--overwrite" in run(*SELECT, "--out", "result.zarr", status=1).stderr
    select.assert_not_called()
    run(*SELECT, "--keep", "b", "--out", "result.zarr", "--overwrite")
    assert de.load("result.zarr").selected == ["a", "b", "c"]


def test_overwrite_spares_a_folder_of_other_files():
    Path("thesis").mkdir()
    Path("thesis/draft.tex").write_text("precious")
    run(*SELECT, "--out", "thesis", "--overwrite", status=1)
    assert Path("thesis/draft.tex").read_text() == "precious"


def test_a_failed_save_still_prints_the_answer():
    with mock.patch.object(de.Result, "save", side_effect=OSError("No space left on device")):
        outcome = run(*SELECT, "--json", "--out", "result.zarr", status=1)
    assert json.loads(outcome.stdout)["selected"] == ["a", "c"]
    assert "No space left" in outcome.stderr


def test_each_saves_the_librarys_maps_and_show_prints_them(archive, client):
    on_cluster = ["--scheduler", client.scheduler.address]
    printed = run(*EACH, "--time-block", "none", *on_cluster, "--out", "maps.zarr").stdout
    expected = de.select_each(EACH[2], archive, by="station", time_block=None).compute()
    saved = xr.open_zarr("maps.zarr", consolidated=False).compute()
    xr.testing.assert_allclose(saved[["evalue", "coef"]], expected[["evalue", "coef"]])
    assert "4 of 5 fitted" in printed
    assert expected["status"].values[0] in printed
    assert run("show", "maps.zarr").stdout == printed

    rows = json.loads(run("show", "maps.zarr", "--json").stdout)["table"]
    assert len(rows) == 5 * 3
    assert rows[0]["evalue"] is None
    assert [row["selected"] for row in rows] == expected["selected"].values.ravel().tolist()


def test_each_keeps_labels_and_guards_its_csv_against_formulas(rows):
    rows.assign(site=["=1+1", "plain"] * 150).to_csv("rows.csv", index=False)
    outcome = run("each", *SELECT[1:], "--by", "site", "--csv", "--out", "maps.zarr")
    assert set(table(outcome)["site"]) == {"'=1+1", "plain"}
    assert list(xr.open_zarr("maps.zarr", consolidated=False)["site"]) == ["=1+1", "plain"]
    assert outcome.stderr == ""


def test_each_fails_when_no_group_is_fitted(rows):
    rows.assign(site=range(300)).head(4).to_csv("rows.csv", index=False)
    outcome = run("each", *SELECT[1:], "--by", "site", status=1)
    assert "0 of 4 fitted" in outcome.stdout


def test_the_demo_finds_the_truth():
    demo = subprocess.run([BIN / "dask-evalue", "demo"], capture_output=True, text=True, check=True)
    assert f"Found {len(TRUTH)} of the {len(TRUTH)} true drivers and 0 others" in demo.stdout
    assert len(demo.stderr.splitlines()) == 2


@pytest.mark.slow
def test_tmax_ranks_first_in_the_monsoon_data(real_data):
    formula = "np.log1p(PRCP) ~ . - STATION_NAME - year"
    terms = table(run("select", real_data / "rainsmall.csv", formula, "--workers", 2, "--csv"))
    assert terms["evalue"].idxmin() == "TMAX"


def test_north_dakota_gives_the_reference_values(real_data):
    data = real_data / "479615.NorthDakota.csv"
    formula = "TPCP ~ MMXT + MMNT + DP01 + DP05 + DP10 + TSNW"
    run("select", data, formula, "--na-values", -9999, "--workers", 2, "--out", "result.zarr")
    result = de.load("result.zarr")
    assert result.n_rows == 6_641
    np.testing.assert_allclose(
        result.full.coef,
        [25.254942, -0.097780769, 0.13350185, 22.768283, 46.233876, 83.898219, 0.01924555],
        rtol=1e-6,
    )
