"""The commands beside a running recorder, compared with the same commands after the build."""

import json
import pickle
import shutil
import socket
import time

import pyarrow.parquet as pq
import pytest

from booktape.runtime import workers
from booktape.runtime.workers import Workers
from booktape.segments.sharing import socket_address
from booktape.tape.time_input import parse_time
from booktape_book.times import DAY, SECOND
from booktape_storage.journal.blocks import last_stamp
from support.commands import booktape, wait_until
from support.recording import Clock
from support.running import running_recorder

A, B = "binance:A", "binance:B"


@pytest.fixture
def running(root, monkeypatch):
    with running_recorder(root, monkeypatch) as running:
        yield running


def result(root, *arguments, code=0):
    return json.loads(booktape(*arguments, "--data", root, "--json", code=code).stdout)


def gaps(days):
    return {gap["reason"] for day in days for gap in day["gaps"]}


def wait_for_journal(root, ts):
    wait_until(lambda: last_stamp(max(root.glob("journal/*/*.journal"))) > ts)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_healthy_recorder_has_no_gap_at_its_end_and_a_broken_feed_has(running, root, tmp_path):
    start = time.time_ns()
    running.moves_on()
    strict = ["quality", "--start", start, "--min-coverage", "100%"]

    assert [held["market"] for held in result(root, "ls")] == [A, B]
    assert " old; checked by sequence" in booktape("book", A, "--at", "now", "--data", root).stdout
    for end in ([], ["--end", "now"], ["--end", "2200-01-01"], ["--end", "now", "--channel", "trades"]):
        days = result(root, *strict, *end)
        assert not gaps(days) and all(parse_time(day["end"]) < time.time_ns() for day in days)
    assert {day["market"] for day in result(root, *strict)} == {A, B}
    ahead = booktape("quality", "--start", "2200-01-01", "--min-coverage", "1", "--data", root)
    assert "no message has proved" in ahead.stdout
    result(root, "report", "--start", start, "--end", "2200-01-01", "--out", page := tmp_path / "report.html")
    assert "<dt>gaps</dt><dd>0</dd>" in page.read_text()

    running.keep_books_down()
    wait_until(lambda: "disconnect" in gaps(result(root, "quality")))
    for end in ([], ["--end", "2200-01-01"]):
        asked, days = time.time_ns(), result(root, *strict, *end, code=1)
        assert "disconnect" in gaps(days)
        assert asked - SECOND < max(parse_time(day["end"]) for day in days) < time.time_ns()


def test_every_export_of_the_open_segment_is_what_the_built_one_gives(running, root, tmp_path):
    formats = {
        "tardis": ["--suffix", "csv"],
        "hftbacktest": [],
        "snapshots": ["--every", "10ms"],
        "bars": ["--every", "50ms"],
        "capture": [],
    }

    def export(when):
        for name, more in formats.items():
            result(
                root, "export", "*", "--format", name, "--out", tmp_path / when / name, "--end", end, *more
            )
        return {name: contents(tmp_path / when / name) for name in formats}

    running.moves_on()
    end = time.time_ns()
    wait_until(lambda: all(result(root, "quality", m, "--channel", "trades", "--start", end) for m in (A, B)))
    running.moves_on()
    wait_for_journal(root, end)
    live = export("live")
    running.stop()

    assert live == export("built")


def test_an_open_ended_export_has_one_end_however_late_its_workers_look(running, root, tmp_path, monkeypatch):
    began, usual = [], Workers.run

    def run_elsewhere_and_later(self, what, tasks):
        began.append(time.time_ns())
        for task in tasks:
            running.moves_on()
            yield pickle.loads(pickle.dumps(task)).run()

    monkeypatch.setattr(Workers, "run", run_elsewhere_and_later)
    running.moves_on()
    tardis = result(root, "export", "*", "--format", "tardis", "--suffix", "parquet", "--out", tmp_path / "t")
    samples = result(root, "export", "*", "--format", "snapshots", "--every", "1ms", "--out", tmp_path / "s")
    monkeypatch.setattr(Workers, "run", usual)  # For the recorder's last build.

    assert len(tardis["files"]) == 4
    for file in tardis["files"]:
        assert max(pq.read_table(file["path"])["local_timestamp"].to_pylist()) * 1000 < began[0]
    for file in samples["files"]:
        assert "gap" not in pq.read_table(file["path"])["status"].to_pylist()
    assert not any(facts["gaps"] for each in (tardis, samples) for facts in each["markets"].values())


def test_a_cluster_is_not_given_the_open_segment(running, root, tmp_path, monkeypatch):
    given = []
    monkeypatch.setattr(workers, "_vet_address", lambda address: None)
    monkeypatch.setattr(
        Workers, "_on_cluster", lambda self, tasks: (given.append(t) or t.run() for t in tasks)
    )
    export = ["export", A, "--format", "tardis", "--out", tmp_path / "book.csv", "--overwrite"]

    assert result(root, *export, "--scheduler", "tcp://127.0.0.1:1")["files"][0]["rows"] and not given
    running.stop()
    assert result(root, *export, "--scheduler", "tcp://127.0.0.1:1")["files"][0]["rows"] and given


def test_a_capture_of_the_open_segment_does_not_end_in_a_crash(running, root, tmp_path):
    wait_for_journal(root, time.time_ns())
    result(root, "export", "*", "--format", "capture", "--out", capture := tmp_path / "capture.jsonl")
    booktape("import", capture, "--venue", "binance", "--data", imported := tmp_path / "imported")

    for market in (A, B):
        book = result(imported, "book", market)
        assert book["bids"] == result(root, "book", market, "--at", book["at"])["bids"]
    assert "crash" not in capture.read_text()


def test_a_crashed_recorder_shows_as_it_will_once_built_and_no_socket_troubles_anybody(
    root, tmp_path, monkeypatch
):
    def seen(name):
        result(crashed, "export", "*", "--format", "capture", "--out", capture := tmp_path / name)
        days = [result(crashed, "quality", *more) for more in (["--start", synced, "--end", end], [])]
        return *days, capture.read_text()

    crashed, archive = tmp_path / "crashed", tmp_path / "archive"
    clock = Clock(time.time_ns() // DAY * DAY - DAY // 2)  # Only past days are archived.
    with running_recorder(root, monkeypatch, wall=clock):
        wait_for_journal(root, synced := clock())
        shutil.copytree(root, crashed, ignore=shutil.ignore_patterns(".socket", "*status*"))
        booktape("verify", "--data", root)
    journal, end = max(crashed.glob("journal/*/*.journal")), clock() + SECOND
    journal.write_bytes(journal.read_bytes() + b"half a block")
    with socket.socket(socket.AF_UNIX) as left, socket_address(journal.parent) as address:
        left.bind(address)

    before = seen("before.jsonl")
    booktape("verify", "--data", crashed)
    assert not list(crashed.rglob("*.parquet"))
    booktape("build", "--data", crashed)

    assert before == seen("after.jsonl") and "crash" in gaps(before[0])
    booktape("build", "--data", crashed, "--out", tmp_path / "rebuilt")
    booktape("merge", crashed, root, "--out", tmp_path / "merged")
    booktape("archive", crashed, archive, "--journal", "--prune", "--keep-days", 0)
    assert list(archive.rglob("*.journal")) and not list(archive.rglob(".socket"))
