"""Inputs in an object store: moto's S3 server, started here on the loopback address."""

import gzip
import io
import os
import re
import socket
import subprocess
import sys
import time
import urllib.request
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from pyarrow.fs import S3FileSystem

import tsad
from tests.archive.recordings import assert_same_scores, faulty
from tests.series import NO_NETWORKS, timed, waves
from tsad.archive.planner import Planner
from tsad.archive.snapshot import Snapshot
from tsad.io.files import find_files
from tsad.io.object_store import as_path

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture(scope="module", autouse=True)
def endpoint(tmp_path_factory):
    """This process and its workers know of no other store, credentials or metadata service."""
    folder = tmp_path_factory.mktemp("store")
    with pytest.MonkeyPatch.context() as patch, (folder / "log").open("w") as log:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", "0"]
        server = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + 120
            while not (found := re.search(r"(http://127\.0\.0\.1:\d+)\D", (folder / "log").read_text())):
                assert server.poll() is None, (folder / "log").read_text()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            patch.setenv("AWS_ENDPOINT_URL", found[1])
            yield found[1]
        finally:
            server.kill()
            server.wait()


@pytest.fixture(scope="module")
def put(endpoint):
    """Stores bytes or a table in the bucket `plant`, and returns the URL."""
    keys = {"access_key": "dummy", "secret_key": "dummy", "region": "us-east-1"}
    store = S3FileSystem(endpoint_override=endpoint, allow_bucket_creation=True, **keys)
    store.create_dir("plant")

    def put(key, content):
        if isinstance(content, pd.DataFrame):
            kind = {"csv": "csv", "parquet": "parquet", "feather": "feather", "xlsx": "excel"}[
                key.split(".")[1]
            ]
            options = {"feather": {}, "parquet": {"row_group_size": 500}}.get(kind, {"index": False})
            getattr(content, f"to_{kind}")(buffer := io.BytesIO(), **options)
            content = gzip.compress(buffer.getvalue()) if key.endswith(".gz") else buffer.getvalue()
        with store.open_output_stream(f"plant/{key}", compression=None) as file:
            file.write(content)
        return f"s3://plant/{key}"

    return put


@pytest.mark.parametrize("name", ["a b+c.csv", "a.csv.gz", "a.parquet", "a.feather", "a[1].xlsx"])
def test_an_object_reads_as_its_table(put, name):
    frame = timed(waves(60)).round({"a": 3, "b": 3, "c": 3})
    found, expected = tsad.inspect(url := put(f"formats/{name}", frame)), tsad.inspect(frame)
    assert found["files"] == [url]
    assert all(found[key] == expected[key] for key in ("rows", "start", "end", "ranges"))


def test_prefixes_and_patterns_find_what_they_would_on_a_disk(put, tmp_path):
    for key in ["d10.csv", "d2.csv", "x.json", ".h.csv", "p/a.csv", "p/q/b.tsv", "_tmp/c.csv", "README.txt"]:
        put(f"tree/{key}", b"a\n1\n")
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_text("a\n1\n")
    for pattern in ["", "p/", "*.csv", "d?.csv", "*", "**", "**/*.csv", "*/*.csv", "[p]", "*.json", "_t*"]:
        ours, theirs = (find_files(f"{root}/{pattern}") for root in ("s3://plant/tree", tmp_path))
        assert [file.relative for file in ours] == [file.relative for file in theirs], pattern


@pytest.mark.parametrize(("files", "rows", "most"), [(10, 300, 6), (1, 50_000, 40)])
def test_an_object_costs_few_requests(put, model, tmp_path, tmp_path_factory, files, rows, most):
    for number in range(files):
        put(f"counted{files}/{number}.parquet", timed(waves(rows)))
    (log,) = tmp_path_factory.getbasetemp().glob("store?/log")
    assert not tsad.score(model, f"s3://plant/counted{files}", out=tmp_path, workers=1).failed
    assert files < len(re.findall(rf"(?:GET|HEAD) /plant/counted{files}/", log.read_text())) <= most * files


def test_training_learns_the_same_as_from_memory(put, model):
    trained = tsad.train(put("normal.parquet", timed(waves(3000))), config=NO_NETWORKS)
    assert trained.threshold == pytest.approx(model.threshold)


def test_a_job_resumes_from_any_folder_and_redoes_what_changed(
    put, model, model_path, cli, tmp_path, monkeypatch
):
    frames = {name: faulty(1200, seed) for seed, name in enumerate(["one", "two"])}
    for name, frame in frames.items():
        put(f"job/{name}.csv", frame)
    assert cli("score", model_path, "s3://plant/job", "--out", tmp_path).status == 0
    for name, frame in frames.items():
        assert_same_scores(pd.read_parquet(tmp_path / f"{name}.parquet"), model.score(frame))
    put("job/two.csv", frames["two"].rename(columns={"a": "b", "b": "a"}))  # of the same size
    monkeypatch.chdir(tmp_path)
    files = tsad.score(model, "s3://plant/job/*.csv", out=tmp_path).files
    assert dict(zip(map(str, files["source"]), files["status"], strict=True)) == {
        "s3://plant/job/one.csv": "skipped",
        "s3://plant/job/two.csv": "scored",
    }


def test_workers_share_out_one_object(put, model, tmp_path, small_parts):
    frame = faulty(5000)
    tsad.score(model, put("large.parquet", frame), out=tmp_path / "scores.parquet", workers=2)
    assert_same_scores(pd.read_parquet(tmp_path / "scores.parquet"), model.score(frame))


def test_partitions_name_the_series(put):
    for asset in "pq":
        put(f"fleet/asset={asset}/part.parquet", timed(waves(30)))
    assert tsad.inspect("s3://plant/fleet", series="asset")["series"] == {"p": 30, "q": 30}


def test_reports_and_detect_read_objects_too(put, model_path, cli, tmp_path):
    url = put("seen.csv", faulty(1200))
    periods = put("stops.csv", b"start,end\n2024-01-01 00:00,2024-01-01 00:10\n")
    for command in [("score", model_path, url, "--exclude", periods), ("detect", url, "--method", "zscore")]:
        page = tmp_path / f"{command[0]}.html"
        assert cli(*command, "--out", tmp_path / command[0], "--report", page).status == 0
        assert "seen.csv" in page.read_text()
        assert len(pd.read_parquet(tmp_path / command[0] / "seen.parquet")) == 1200


def test_an_object_replaced_while_it_is_read_is_noticed(put):
    snapshot = Snapshot.of(as_path(put("live.csv", b"a\n1\n")))
    assert not snapshot.is_rewritten()
    put("live.csv", b"a\n2\n")
    assert snapshot.is_rewritten()


@pytest.mark.parametrize(
    ("url", "problem"),
    [
        ("s3://plant/absent.csv", "no such object"),
        ("s3://plant/absent/*.csv", "no such object"),
        ("s3://absent/a.csv", "no such bucket"),
        ("s3://absent", "no such bucket"),
        ("s3://", "names no bucket"),
        ("s3://pl*/a.csv", "names no bucket"),
        ("s3://plant/array.npy", "this format cannot be read in an object store"),
    ],
)
def test_a_wrong_url_is_one_line(put, cli, tmp_path, url, problem):
    np.save(buffer := io.BytesIO(), np.zeros(5))
    put("array.npy", buffer.getvalue())
    assert cli("train", url, "--out", tmp_path / "m.tsad").refusal.startswith(f"error: {url}: {problem}")


def test_bad_credentials_are_one_line(put, endpoint, cli):
    url = put("secret.csv", b"a\n1\n")

    def check_keys_after(requests):
        kind = {"Content-Type": "text/plain"}
        DIRECT.open(urllib.request.Request(f"{endpoint}/moto-api/reset-auth", requests, kind)).close()

    check_keys_after(b"0")
    try:
        for given in (url, "s3://plant"):
            assert "denies access; check AWS_ACCESS_KEY_ID" in cli("inspect", given).refusal
    finally:
        check_keys_after(b"inf")


def test_a_store_that_is_down_is_one_line(cli, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        assert "cannot be reached" in cli("inspect", "s3://plant/a.csv").refusal


def test_nothing_is_written_to_a_store(put, model_path, cli, tmp_path, monkeypatch):
    url = put("rows.csv", timed(waves(300)))
    monkeypatch.chdir(tmp_path)
    for arguments in [
        ("score", model_path, url, "--out", "s3://plant/scores"),
        ("score", model_path, url, "--out", "scores", "--events", "s3://plant/events.csv"),
        ("train", url, "--out", "s3://plant/model.tsad"),
    ]:
        assert "writes only to a file system" in cli(*arguments).refusal
    assert not list(tmp_path.iterdir())


def test_an_object_that_is_rolled_back_is_scored_again(model, put, tmp_path):
    rows, plan = timed(waves(400)), Planner.tasks
    url = put("rolled/a.csv", rows[:300])
    with mock.patch.object(Planner, "tasks", lambda planner: put("rolled/a.csv", rows) and plan(planner)):
        assert tsad.score(model, url, out=tmp_path / "out").files["rows"].tolist() == [400]
    put("rolled/a.csv", rows[:300])
    assert tsad.score(model, url, out=tmp_path / "out").files["rows"].tolist() == [300]
