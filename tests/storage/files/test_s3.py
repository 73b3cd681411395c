"""Every command and reader against a real S3 server."""

import shlex
import socket
import socketserver
import threading
import time
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import pytest

import booktape as library
from booktape_book.times import DAY
from booktape_storage.files import inventory, transfer
from booktape_storage.files.roots import Root
from support import naive
from support.binance import Binance
from support.captures import MIDNIGHT, SECOND
from support.commands import Daemon, booktape, wait_until
from support.recording import feed, write_config
from support.serving import in_background
from support.sites import History, Site, as_json, contents, files_of, recorded, verified
from support.truth import TrueMarket

PRUNE_ALL = ("--journal", "--prune", "--keep-days", "0")


@pytest.fixture
def root(root):
    return recorded(root, 40, "1s", start=MIDNIGHT - 2 * SECOND)


@contextmanager
def failing_after(endpoint, monkeypatch, uploads):
    """A way to the server that hangs up on everything once that many files have begun to upload."""
    server, down, begun = urlsplit(endpoint), threading.Event(), set()

    def relay(source, target):
        with suppress(OSError):
            while (data := source.recv(1 << 16)) and not down.is_set():
                if data.startswith((b"PUT ", b"POST ")) and b".parquet" in (path := data.split()[1]):
                    begun.add(path.partition(b"?")[0])
                    if len(begun) > uploads:
                        down.set()
                        break
                target.sendall(data)
        for each in (source, target):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection((server.hostname, server.port)) as upstream:
                for each in (upstream, self.request):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=relay, args=(upstream, self.request), daemon=True).start()
                relay(self.request, upstream)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as proxy, monkeypatch.context() as patch:
        proxy.daemon_threads, proxy.block_on_close = True, False
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_address[1]}")
        yield down
        proxy.shutdown()


def test_an_outage_prunes_nothing_unsent_and_the_next_run_goes_on(root, bucket, s3_endpoint, monkeypatch):
    everything, before = contents(root), files_of(root, "*")
    with failing_after(s3_endpoint, monkeypatch, uploads=1):
        assert "run the command again" in booktape("archive", root, bucket, *PRUNE_ALL, code=1).stderr
    assert files_of(root, "*") == before
    assert len(inventory.table_files(Root(bucket))) == 1
    assert contents(bucket, root) == everything
    booktape("archive", root, bucket, *PRUNE_ALL)
    assert not files_of(root)
    assert contents(bucket) == everything
    assert verified(bucket)["derived"] == 5


def test_a_process_that_is_killed_in_an_upload_is_resumed(root, bucket, s3_endpoint, monkeypatch, tmp_path):
    everything = contents(root)
    with failing_after(s3_endpoint, monkeypatch, uploads=4) as down:
        with Daemon(tmp_path, "archive", root, bucket, *PRUNE_ALL):
            wait_until(down.is_set)
    assert contents(bucket, root) == everything
    verified(root)
    booktape("archive", root, bucket, *PRUNE_ALL)
    assert contents(bucket) == everything


def test_sigterm_with_the_store_down_loses_nothing_and_the_upload_resumes(
    root, bucket, s3_endpoint, monkeypatch, tmp_path
):
    server, numbers = Binance([TrueMarket("A")], interval=3600), [str(n) for n in range(1000)]

    def send_trades():
        for n in numbers:
            server.publish(
                "a@trade", e="trade", s="A", t=int(n), p="1", q="1", m=True, T=time.time_ns() // 10**6
            )

    with failing_after(s3_endpoint, monkeypatch, uploads=1) as down, in_background(server.running()) as call:
        config = write_config(root, feed(server, "A", channels=["trades"]))
        with Daemon(tmp_path, "record", "--config", config) as daemon:
            wait_until(lambda: server.clients)
            booktape("archive", root, bucket, *PRUNE_ALL, code=1)
            assert down.is_set()
            call(send_trades)
            daemon.stop()
    assert [row["trade_id"] for row in naive.rows(root, "trades", "binance:A")] == numbers
    assert len(inventory.table_files(Root(bucket))) == 1

    everything, tomorrow = contents(root), time.time_ns() + DAY
    monkeypatch.setattr(time, "time_ns", lambda: tomorrow)
    booktape("archive", root, bucket, *PRUNE_ALL)
    assert not files_of(root)
    assert contents(bucket) == everything
    assert library.open(bucket).read("trades", "binance:A")["trade_id"].to_pylist() == numbers
    verified(bucket)


def test_readers_and_commands_give_what_they_give_on_a_folder(bucket, tmp_path):
    # The symbol is percent-encoded in its key, which must not be decoded or encoded again on the way.
    history, folder = History(40, symbol="A/B %", start=MIDNIGHT - 2 * SECOND), tmp_path / "archive"
    root, market = Site().hears(history, 0, 15).hears(history, 25, 40).load(tmp_path / "data"), history.market
    for place in (bucket, folder):
        booktape("archive", root, place, "--journal")
    tapes = [library.open(place) for place in (bucket, folder)]
    for read in (
        lambda tape: list(tape.book_at(market, MIDNIGHT + SECOND).bids),
        lambda tape: [(type(event), event.ts_recv) for event in tape.replay([market])],
        lambda tape: tape.snapshots(market, every="1s"),
        lambda tape: tape.bars(market, every="1s"),
    ):
        assert read(tapes[0]) == read(tapes[1])
    for command in (["ls"], ["quality"], ["book", market, "--at", MIDNIGHT + SECOND], ["verify"]):
        assert as_json(*command, "--data", bucket) == as_json(*command, "--data", folder)
    for n, place in enumerate((bucket, folder)):
        booktape("export", market, "--format", "tardis", "--data", place, "--out", tmp_path / f"export{n}")
        booktape("export", market, "--format", "capture", "--data", place, "--out", tmp_path / f"{n}.jsonl")
        booktape("report", "--data", place, "--out", tmp_path / f"{n}.html")
    assert files_of(tmp_path / "export0", "*") == files_of(tmp_path / "export1", "*") != {}
    assert (tmp_path / "0.jsonl").read_bytes() == (tmp_path / "1.jsonl").read_bytes()

    booktape("build", "--data", bucket, "--out", f"{bucket}-new")
    assert contents(f"{bucket}-new") == contents(root)
    other = Site(SECOND).hears(history, 10, 30).load(tmp_path / "other")
    booktape("merge", bucket, other, "--out", f"{bucket}-merged")
    booktape("merge", folder, other, "--out", tmp_path / "merged")
    assert contents(f"{bucket}-merged") == contents(tmp_path / "merged")
    verified(f"{bucket}-merged")


def test_damage_in_a_bucket_is_named_and_repaired(root, bucket):
    booktape("archive", root, bucket, *PRUNE_ALL)
    everything, (damaged, missing, *_) = contents(bucket), sorted(inventory.table_files(Root(bucket)))
    transfer.put_bytes(Root(bucket), damaged, b"rot")
    transfer.delete(Root(bucket), missing)
    verdict = as_json("verify", "--data", bucket, code=1)
    assert [problem["path"] for problem in verdict["problems"]] == [damaged, missing]
    (command,) = verdict["repair"]
    booktape(*shlex.split(command)[1:])
    verified(bucket)
    assert contents(bucket) == everything


def test_a_wrong_secret_is_explained_and_prunes_nothing(root, bucket, monkeypatch):
    before = files_of(root, "*")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert "credentials" in booktape("archive", root, bucket, *PRUNE_ALL, code=1).stderr
    assert files_of(root, "*") == before
