"""A private S3 and a web server that misbehaves, both on loopback."""

import itertools
import os
import threading
import traceback
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

import fsspec
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from weather import archive

import dask_evalue as de
from dask_evalue.cli import command
from dask_evalue.storage import objects, remote

FORMULA, SECRET = "y ~ true + field", "a-secret-of-the-test"
DATA = archive(stations=6, steps=40, means=0, persistence=0, reach=0)
ROWS = (
    DATA[["y", "true", "field"]].to_dataframe().reset_index(drop=True).drop(columns=["lat", "lon"])
)
BUCKETS = (f"bucket-{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def options():
    from moto.server import ThreadedMotoServer

    with mock.patch.dict(os.environ, AWS_EC2_METADATA_DISABLED="true"):
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        url = "http://{}:{}".format(*server.get_host_and_port())
        region = {"region_name": "us-east-1"}
        yield {"key": "a-key", "secret": SECRET, "endpoint_url": url, "client_kwargs": region}
        server.stop()


@pytest.fixture
def s3(options):
    """Another program's view of the store."""
    return fsspec.filesystem("s3", skip_instance_cache=True, use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    s3.call_s3("create_bucket", Bucket=(name := next(BUCKETS)))
    return f"s3://{name}"


WRITERS = {
    "zarr": lambda path: DATA.chunk(station=2).to_zarr(path, consolidated=False),
    "netCDF3": lambda path: DATA.to_netcdf(path, engine="scipy"),
    "netCDF4": lambda path: DATA.to_netcdf(path, engine="h5netcdf"),
    "Parquet": ROWS.to_parquet,
    "CSV": partial(ROWS.to_csv, index=False),
}


def assert_same(result, expected):
    assert_allclose(result.table["evalue"], expected.table["evalue"], atol=1e-8, rtol=0)


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_read_on_worker_processes(kind, bucket, s3, options, client):
    WRITERS[kind]("data")
    s3.put("data", url := f"{bucket}/data", recursive=True)
    expected = de.select(FORMULA, "data")
    result = de.select(FORMULA, url, storage_options=options, client=client)
    assert_same(result, expected)
    assert_allclose(result.predict(url, storage_options=options), expected.predict("data"))
    assert_same(
        de.select(FORMULA, f"simplecache::{url}", storage_options={"s3": options}), expected
    )
    assert_same(de.select(FORMULA, s3.get_mapper(url)), expected)  # it has its own endpoint


def test_a_checkpoint_goes_to_the_store_and_sees_a_new_file(bucket, s3, options):
    def select(checkpoint="checkpoint"):
        how = {"checkpoint": f"{bucket}/{checkpoint}", "storage_options": options}
        return de.select(FORMULA, f"{bucket}/rows/*.csv", **how)

    s3.pipe(f"{bucket}/rows/0.csv", ROWS[:100].to_csv(index=False).encode())
    first = select()
    with mock.patch("dask_evalue.execution.runner.Runner.execute", side_effect=AssertionError):
        assert_same(select(), first)
    s3.pipe(f"{bucket}/rows/1.csv", ROWS[100:].to_csv(index=False).encode())
    with pytest.raises(ValueError, match="other 'data'"):
        select()
    assert select("another").n_rows == len(ROWS)
    first.save(f"{bucket}/result", storage_options=options)
    first.to_json(f"{bucket}/result.json", storage_options=options)
    assert not os.listdir() and SECRET not in repr(first.options)
    assert not any(SECRET.encode() in data for data in s3.cat(s3.find(bucket)).values())


def test_the_command_saves_maps_and_their_checkpoint(bucket, s3, options, client):
    def run(*words, status=0):
        flags = [f"--storage-options={k}={options[k]}" for k in ("key", "secret", "endpoint_url")]
        outcome = CliRunner().invoke(command, [*words, *flags])
        assert outcome.exit_code == status, outcome.output
        return outcome.output

    WRITERS["zarr"]("data")
    each = ["each", "data", FORMULA, "--by=station", f"--out={bucket}/maps"]
    run(*each, f"--checkpoint={bucket}/kept", "--scheduler", client.scheduler.address)
    assert s3.glob(f"{bucket}/kept/cells-*") and "--overwrite" in run(*each, status=1)
    assert run(*each, "--fdr=0.1", "--overwrite") == run("show", f"{bucket}/maps")
    expected = de.select_each(FORMULA, DATA, by="station", fdr=0.1)
    assert_allclose(
        xr.open_zarr(f"{bucket}/maps", storage_options=options)["evalue"], expected["evalue"]
    )


class Killed(BaseException):
    pass


@pytest.mark.parametrize("earlier", [0, 1, 2], ids=["first", "second", "third"])
@pytest.mark.parametrize("store", ["memory", pytest.param("s3", marks=pytest.mark.slow)])
def test_a_save_that_is_killed_at_any_write_leaves_one_result_whole(
    store, earlier, request, tmp_path
):
    """It is loaded before each write, as a kill would leave it: on S3, before every one."""
    url, how = f"memory://{next(BUCKETS)}/result", {}
    if store == "s3":
        url = f"{request.getfixturevalue('bucket')}/result"
        how = request.getfixturevalue("options")
    fs, path = fsspec.url_to_fs(url, use_listings_cache=False, **how)
    old, new = (de.select(FORMULA, ROWS[:n], n_resamples=20) for n in (100, 200))
    for _ in range(earlier):
        old.save(url, overwrite=True, storage_options=how)
    seen, retried, looking = [], remote.retried, []

    def look():
        looking.append(True)
        try:
            seen.append(de.load(url, storage_options=how).n_rows)
        except FileNotFoundError:
            seen.append(0)
        looking.clear()

    def watched(action, what):
        name = getattr(getattr(action, "func", None), "__name__", "").lstrip("_")
        every = store == "s3" or (what.endswith("zarr.json") and what.count("/") < 4)
        if not looking and name in ("pipe_file", "rm_file") and (every or next(count) % 9 == 0):
            look()
        return retried(action, what)

    count = itertools.count()
    with mock.patch.object(remote, "retried", watched):
        new.save(url, overwrite=True, storage_options=how)
    look()
    assert seen == sorted(seen) and set(seen) == {100 * bool(earlier), 200} and len(seen) > 5
    new.save(tmp_path / "local")
    assert len(fs.find(path)) == sum(map(Path.is_file, (tmp_path / "local").rglob("*")))


def test_a_killed_first_save_can_be_made_again_but_nothing_else_is_replaced(bucket, s3, options):
    result, write, count = (
        de.select(FORMULA, ROWS, n_resamples=20),
        objects.write,
        itertools.count(),
    )

    def dying(*arguments):
        if next(count) == 5:
            raise Killed
        write(*arguments)

    with mock.patch.object(objects, "write", dying), pytest.raises(Killed):
        result.save(f"{bucket}/result", storage_options=options)
    result.save(f"{bucket}/result", storage_options=options)
    assert_same(de.load(f"{bucket}/result", storage_options=options), result)
    s3.pipe(f"{bucket}/notes/a.txt", b"mine")
    for name, overwrite in (("result", False), ("notes", True)):
        with pytest.raises(FileExistsError):
            result.save(f"{bucket}/{name}", overwrite=overwrite, storage_options=options)


class Moody(SimpleHTTPRequestHandler):
    """Lists nothing. `server.fault` says what to do with a path's nth request."""

    def send_head(self):
        self.server.asked[self.command, self.path] += 1
        fault = self.server.fault(self.path, self.server.asked[self.command, self.path])
        if fault == "drop":
            self.send_response(200)
            self.send_header("Content-Length", os.path.getsize(self.translate_path(self.path)))
            self.end_headers()
            return None
        if fault or not os.path.isfile(self.translate_path(self.path)):
            return self.send_error(fault or self.server.absent)
        return super().send_head()

    def log_message(self, *_):
        pass


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(remote, "PAUSES", (0,) * 4)
    DATA.chunk(station=2).to_zarr("data", zarr_format=2)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Moody, directory=tmp_path)) as server:
        server.asked, server.absent, server.fault = Counter(), 404, lambda *_: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("fault", [503, "drop"])
@pytest.mark.parametrize("name", ["data", "rows.csv"])
def test_passing_faults_are_retried(web, fault, name):
    WRITERS["CSV"]("rows.csv")
    web.fault = lambda path, count: fault if count <= 2 and os.path.isfile(f".{path}") else None
    assert_same(de.select(FORMULA, f"{web.url}/{name}"), de.select(FORMULA, name))


@pytest.mark.parametrize(
    ("fault", "message"),
    [(503, "5 times"), ("drop", "5 times"), (403, "chunk y/1.0"), (400, "400")],
)
def test_a_failed_read_is_never_a_missing_chunk(web, fault, message):
    web.fault = lambda path, _: fault if path.endswith("y/1.0") else None
    with pytest.raises(OSError, match=message):
        de.select(FORMULA, f"{web.url}/data")
    assert web.asked["GET", "/data/y/1.0"] <= 5


def test_a_server_that_refuses_absent_keys(web):
    web.absent = 403
    assert_same(de.select(FORMULA, f"{web.url}/data"), de.select(FORMULA, "data"))
    with pytest.raises(PermissionError, match="storage_options"):
        de.select(FORMULA, f"{web.url}/nothing")
    os.remove("data/.zmetadata")
    with pytest.raises(ValueError, match="consolidate_metadata"):
        de.select(FORMULA, f"{web.url}/data")


def test_a_checkpoint_notices_new_chunks_on_a_web_server(web):
    de.select(FORMULA, f"{web.url}/data", checkpoint="kept")
    os.replace("data/field/0.0", "data/y/0.0")
    with pytest.raises(ValueError, match="other 'data'"):
        de.select(FORMULA, f"{web.url}/data", checkpoint="kept")


@pytest.mark.parametrize("fault", [None, 403, 503])
def test_errors_show_no_secret(web, fault):
    web.fault = lambda *_: fault
    inside = web.url.replace("//", f"//me:{SECRET}@")
    for url in (f"{inside}/rows.csv", f"{web.url}/rows.csv?X-Amz-Signature={SECRET}"):
        with pytest.raises(OSError) as caught:
            de.select(FORMULA, url)
        assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_storage_options_need_a_url_and_stay_out_of_job_scripts():
    with pytest.raises(ValueError, match="there is none"):
        de.select(FORMULA, ROWS, storage_options={"anon": True})
    flags = ["--cluster=slurm", "--cores=1", "--memory=1GB", f"--storage-options=secret={SECRET}"]
    script = (
        CliRunner().invoke(command, ["select", "s3://a/b", FORMULA, *flags, "--dry-run"]).output
    )
    assert "#SBATCH" in script and SECRET not in script
