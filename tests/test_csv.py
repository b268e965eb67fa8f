import bz2
import csv
import gzip
import lzma
import subprocess
import sys
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from table_rows import block_size, collect, dot, read

from dask_evalue import EValueWarning
from dask_evalue.io.csv.options import CSV
from dask_evalue.io.sources import open_table

CLEAN = "site,rain,días\nKöln,1.5,3\nOslo,-0.25,\nKöln,1200.125,5\n"
EXPECTED = {
    "site": ["Köln", "Oslo", "Köln"],
    "rain": [1.5, -0.25, 1200.125],
    "días": [3, np.nan, 5],
}
SPELLINGS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned": "site    rain  días\n Köln 1.5\t3\nOslo -0.25 NA \nKöln  1200.125 5\n",
    "padded": CLEAN.replace(",", " , "),
    "quoted": '"site","rain","días"\n"Köln", "1.5",3\nOslo,"−0.25",""\nKöln,"1,200.125","+5"\n',
    "title": "Rain, by site\n\n" + CLEAN,
    "padded title": "Rain,,\n,,\n" + CLEAN,
    "comments": "# made by hand, in 2020, twice\n" + CLEAN + "# the end\n",
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "repeated header": CLEAN.replace("Oslo", "site,rain,días\nOslo"),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.dat"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def assert_holds(rows, expected):
    pd.testing.assert_frame_equal(rows, pd.DataFrame(expected), check_dtype=False, check_exact=True)


def long_file(last_row):
    """Longer than the sample, with `last_row` where the sample does not reach."""
    rows = "1234567,7654321\n"
    return "x,y\n" + rows * 20_000 + last_row + "\n" + rows * 180_000


@pytest.mark.parametrize("size", ["20B", "1MiB"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_as_the_clean_file(write, spelling, size):
    with block_size(size):
        assert_holds(read(write(SPELLINGS[spelling])), EXPECTED)


def test_zip_and_url(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", CLEAN)
    assert_holds(read(tmp_path / "data.zip"), EXPECTED)
    fsspec.filesystem("memory").pipe("/csv-test/a.csv", CLEAN.encode())
    assert_holds(read("memory://csv-test/*.csv"), EXPECTED)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_blocks_lose_no_row_and_no_bit(write, compress, quoting):
    rng = np.random.default_rng(0)
    notes = ["plain", "two\nlines", 'a "quote", and\n\nmore, 1\nlines', "a, b"]
    numbers = rng.normal(size=500) * 10.0 ** rng.integers(-200, 200, 500)
    frame = pd.DataFrame({"note": rng.choice(notes, 500), "x": numbers})
    path = write(compress(frame.to_csv(index=False, quoting=quoting).encode()))
    with block_size("700B"):
        table = open_table(path, {})
        assert (len(table.partitions(["x"]).nodes) > 20) == (compress is bytes)
        assert_holds(collect(table), frame)


def test_kinds(write):
    path = write(
        "id,long,wet,day,at,us,none\n"
        "007,12345678901234567890,TRUE,2024-02-01,2024-02-01T12:00:00+02:00,02/13/2024,\n"
        "12,12345678901234567891,false,,2024-02-01 06:30,02/01/2024,\n"
    )
    kinds = [column.kind for column in open_table(path, {}).columns.values()]
    assert kinds == ["text", "text", "number", "date", "date", "date", "number"]
    rows = read(path)
    assert rows["id"].tolist() == ["007", "12"]
    assert rows["long"].nunique() == 2
    assert rows["wet"].tolist() == [1, 0]
    assert rows["day"].isna().tolist() == [False, True]
    assert rows["at"][0] == pd.Timestamp("2024-02-01 10:00")
    assert rows["us"][1] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize("content", ["x,y\n1,2\n3,trace\n4,5\n", long_file("3,trace")], ids=len)
def test_a_stray_word_matters_only_where_numbers_are_needed(write, content):
    path = write(content)
    with pytest.raises(ValueError, match=r"'y' of .*data\.dat.*'trace'.*na_values"):
        read(path)
    assert read(path, ["x"])["x"].dtype == float
    assert "trace" in set(read(path, ["y"], labels=["y"])["y"])
    assert "trace" in set(read(CSV(path, text=["y"]))["y"])
    assert read(path, na_values={"y": ["trace"]})["y"].isna().sum() == 1


def test_late_gaps_and_decimals(write):
    rows = read(write(long_file(",0.5")))
    assert (rows["x"].isna().sum(), rows["y"].min()) == (1, 0.5)


def test_labels_are_the_same_text_in_every_file(write):
    paths = [write("year,y\n1978,1\n-9999,2\n", "a"), write("year,y\n1978.0,1\n", "b")]
    years = read(paths, labels=["year"], na_values={None: [-9999.0]})["year"]
    assert years.fillna("missing").tolist() == ["1978", "missing", "1978"]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("x;y\n1,234;1\n", "decimals or thousands", {"decimal": ","}, 1.234),
        ("x;y\n1.234;1\n", "decimals or thousands", {"thousands": "."}, 1234),
        ('x,y\n"1,234",1\n', "decimals or thousands", {"thousands": ","}, 1234),
        ("x,y\n01/02/2024,1\n", "day or the month", {"text": "x"}, "01/02/2024"),
        ("x,y\n12%,1\n", "'12%'", {"text": "x"}, "12%"),
        ("x,y\nKöln,1\n".encode("cp1252"), "--encoding", {"encoding": "cp1252"}, "Köln"),
        ("x,días\n1,2\n".encode("cp1252"), "--encoding", {"encoding": "cp1252"}, 1),
        ("x,400.5\na,2.5\n", "looks like data", {"skip_rows": 0}, "a"),
    ],
)
def test_ambiguity_names_a_way_out_that_works(write, content, message, options, expected):
    path = write(content)
    with pytest.raises(ValueError, match=message):
        read(path)
    assert read(CSV(path, **options))["x"].tolist() == [expected]


def test_an_unused_column_may_be_in_any_code_page(write):
    assert read(write("x,y\nKöln,1\n".encode("cp1252")), ["y"])["y"].tolist() == [1]


@pytest.mark.parametrize(
    "content",
    [",x,y\n0,1,2\n", '"","x","y"\n"1",1,2\n', '"x" "y"\n"1" 1 2\n', "x,y,\n1,2,\n", "x,y\n1,2,\n"],
)
def test_unnamed_index_and_trailing_delimiter_are_not_in_dot(write, content):
    table = open_table(write(content), {})
    assert_holds(collect(table, dot(table)), {"x": [1], "y": [2]})


def test_files_are_matched_by_name(write, tmp_path):
    write("x,y,z\n1.5,2,3\n", "part2.csv")
    write("y;x\n5;4,5\n", "part10.csv")
    with pytest.warns(EValueWarning, match=r"'z' is not in .*part10"):
        rows = read(tmp_path / "part*.csv")
    assert_holds(rows, {"x": [1.5, 4.5], "y": [2, 5], "z": [3, np.nan]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("x,y,x\n1,2,3\n", "unique"),
        ("1.5,2\n3,4\n", "looks like data"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "'3,4,5'"),
        ('x,y\n1,a\n2,"b\n3,c\n', "not closed"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged"),
    ],
)
def test_broken_files_are_refused(write, content, message):
    with pytest.raises(ValueError, match=message):
        read(write(content))


def test_a_row_of_totals_is_warned_of(write):
    with pytest.warns(EValueWarning, match="'Total'"):
        read(write(CLEAN + "Total,1201.375,8\n"), ["rain"])


def test_a_header_alone_has_no_rows(write):
    assert read(write("x,y\n")).shape == (0, 2)


def test_paths_and_stamps(write, tmp_path):
    path = write(CLEAN, "rain[1].csv")
    before = open_table(path, {}).stamp
    assert before == open_table(str(path), {}).stamp
    write(CLEAN + "Oslo,1,2\n", path.name)
    assert before != open_table(path, {}).stamp
    for missing in ("none.csv", "none*.csv"):
        with pytest.raises(FileNotFoundError, match="none"):
            open_table(tmp_path / missing, {})
    with pytest.raises(TypeError, match="select_arrays"):
        open_table(np.zeros((2, 2)), {})


@pytest.mark.parametrize(
    "options", [{"encoding": "x"}, {"delimiter": ";;"}, {"decimal": ";"}, {"skip_rows": -1}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CSV("data.csv", **options)


def test_a_frame_needs_no_file_reader():
    code = (
        "import sys, pandas as pd; from dask_evalue.io.sources import open_table;"
        "open_table(pd.DataFrame({'x': [1]}), {});"
        "assert not {'xarray', 'zarr', 'pyarrow.csv', 'dask.dataframe'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["rainsmall.csv", "479615.NorthDakota.csv"])
def test_real_files_match_pandas(real_data, name):
    with block_size("100kB"):
        rows = read(real_data / name)
    assert_holds(rows, pd.read_csv(real_data / name, engine="pyarrow"))


@pytest.mark.parametrize("size", ["20B", "1MiB"])
def test_rows_that_are_commented_out(write, size):
    rows = 'site,x\na,1\n#b,2\n"#c",3\n"d\n#e",4\n#N/A,5\n# 5" of rain,6\nf,7\n'
    with block_size(size):
        assert read(write("# failed rows start with #\n" + rows))["x"].tolist() == [1, 3, 4, 5, 7]
        with pytest.warns(EValueWarning, match="'#b,2'.*text="):
            assert read(write(rows))["x"].tolist() == [1, 3, 4, 5, 7]
    assert read(CSV(write("site,x\na,1\n#7,2\nb,3\n"), text="site"))["x"].tolist() == [1, 2, 3]
    assert read(write("colour,x\n#f00,1\n#0f0,2\n"))["colour"].tolist() == ["#f00", "#0f0"]


@pytest.mark.parametrize(
    "head",
    [
        "#day wind wave\n#d m/s m\n",
        "# a b c d\n# day wind wave\n# d m/s m\n",
        "day wind wave\n[d] [m/s] [m]\n",
        "day wind wave\n1 m/s m\nSmp Avg Max\n",
    ],
)
@pytest.mark.parametrize("mark", " ,")
def test_a_row_of_units(write, head, mark):
    content = (head + "3 2.5 0.5\n4 3.5 0.7\n").replace(" ", mark).replace("#,", "# ")
    table = open_table(write(content), {})
    assert_holds(collect(table), {"day": [3, 4], "wind": [2.5, 3.5], "wave": [0.5, 0.7]})
    assert table.columns["wind"].units == "m/s"


def test_a_code_in_the_first_row_is_no_unit(write):
    with pytest.raises(ValueError, match="'T'"):
        read(write("site,rain\na,T\nb,1\nc,2\n"))


def test_a_quoted_NA_is_a_label(write):
    path = write('country,x\n"NA","NA"\nNA,1\n"ZA",2\n')
    assert_holds(read(path).fillna(-1), {"country": ["NA", -1, "ZA"], "x": [-1, 1, 2]})
    assert read(path, na_values={"country": ["NA"]})["country"].count() == 1


@pytest.mark.parametrize("header", [",Unnamed: 0", '"","X"', "Unnamed: 0.1,Unnamed: 0"])
def test_an_index_saved_twice_is_not_in_dot(write, header):
    assert dot(open_table(write(f"{header},x\n1,1,5\n2,2,3\n"), {})) == ["x"]


def test_a_duplicate_name_matters_only_if_it_is_used(write):
    assert read(write("flag,x,flag,y\na,1,b,2\n"), ["x", "y"]).to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize("second_row", ["PSU,NTU", "-,-", "----,----", "-,mm"])
def test_any_row_of_units_is_left_out(second_row, tmp_path):
    (tmp_path / "a").write_text(f"x,y\n{second_row}\n1.5,2\n2.5,4\n")
    assert read(tmp_path / "a").to_dict("list") == {"x": [1.5, 2.5], "y": [2, 4]}
