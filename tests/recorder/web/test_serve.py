import json
import random
import shutil
import signal
import socket
import time
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from urllib.parse import quote, urlsplit

import httpx
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from booktape.web import websocket
from booktape.web.routes import serving_data
from booktape_book.times import format_time
from booktape_storage.reading.store import Store
from support import naive
from support.captures import SECOND, BinanceScript
from support.commands import Daemon, booktape_process, wait_until

BOOK, REPLAY = "/book/binance:BTCUSDT", "/replay?market=binance:BTCUSDT"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}
LARGE_MESSAGES = 400


class Client:
    def __init__(self, url):
        self.port = urlsplit(url).port
        self._http = httpx.Client(base_url=url, verify=False, timeout=60)

    def get(self, target, code=200, method="GET", headers=None):
        reply = self._http.request(method, target, headers=headers)
        assert reply.status_code == code, reply.text
        return reply.json()

    def connect(self, target):
        return connect(f"ws://127.0.0.1:{self.port}{target}", open_timeout=60, max_queue=None)

    def replay(self, target, code=1000):
        messages = []
        with self.connect(target) as connection, pytest.raises(ConnectionClosed) as closed:
            while True:
                messages.append(connection.recv(60))
        assert closed.value.rcvd.code == code
        return messages

    def never_read(self, target):
        """A socket whose replay has begun."""
        client = socket.socket()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect(("127.0.0.1", self.port))
        headers = "".join(f"{name}: {value}\r\n" for name, value in UPGRADE.items())
        client.sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n".encode())
        assert client.recv(12) == b"HTTP/1.1 101"
        return client


@contextmanager
def served(*roots, max_replays=8, memory=None):
    with serving_data(Store(roots), ("127.0.0.1", 0), max_replays, ["Tape.Example"], memory) as url:
        yield Client(url)


@pytest.fixture(scope="module")
def client(recording):
    with served(recording.root) as client:
        yield client


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Its replay is several times what the sockets' buffers hold."""
    script = BinanceScript("LARGE/É")
    script.start(asks=[(1000, 1)])
    for number in range(2, LARGE_MESSAGES + 1):
        script.diff(number, [(f"{price}.00000000000001", f"{number}.0000000001") for price in range(1, 100)])
    script.load(root := tmp_path_factory.mktemp("large") / "data")
    return root, f"/replay?market={quote(script.market)}"


def nanoseconds(text):
    whole, _, fraction = text.removesuffix("Z").partition(".")
    return int(datetime.fromisoformat(f"{whole}Z").timestamp()) * SECOND + int(fraction.ljust(9, "0"))


def true_books(recording):
    quality, steps = (
        naive.intervals(recording.root, recording.market),
        naive.steps(recording.root, recording.market),
    )
    return {s.ts: s.book.copy() for s in steps if s.kind != "checkpoint" and naive.is_trusted(quality, s.ts)}


def ended(logged, count=1):
    def lines():
        found = [line for line in logged if line["event"] == "replay ended" and line["outcome"] != "complete"]
        return len(found) >= count and found

    return wait_until(lines)


def test_books_equal_a_naive_rebuild(recording, client):
    books = true_books(recording)
    for ts in random.Random(1).sample(sorted(books)[:-1], 25):
        book = client.get(f"{BOOK}?at={ts}&partial=true")
        assert naive.NaiveBook(book["bids"], book["asks"]) == books[ts]
        assert all(isinstance(number, str) for level in book["bids"] for number in level)
    last = client.get(f"{BOOK}?depth=1")
    assert [tuple(map(Decimal, level)) for level in last["asks"]] == [min(books[max(books)].asks.items())]


def test_a_zones_plus_needs_no_encoding(client):
    for at in ("2025-01-01T01:00:01+01:00", "2025-01-01+01:00:01%2B01:00", "2025-01-01+00:00:01"):
        assert client.get(f"{BOOK}?at={at}")["at"] == "2025-01-01T00:00:01Z"


def test_an_unknown_book_is_refused_with_the_nearest_trusted_times(recording, client):
    for reason, (first, last) in (("sequence-gap", recording.gap), ("partial", recording.partial)):
        refusal = client.get(f"{BOOK}?at={first}", 409)
        assert (refusal["reason"], refusal["after"]) == (reason, format_time(last))
        assert refusal["before"] == format_time(first - 1) and "bids" not in refusal


def test_several_folders_are_served_as_one(recording, large, root):
    script = BinanceScript("NOBOOK")
    script.trade(1)
    script.load(root)
    with served(recording.root, large[0], root) as client:
        assert client.get("/markets") == {"markets": [recording.market, "binance:LARGE/É", script.market]}
        assert client.get("/book/binance:LARGE/É")["asks"] == [["1000", "1"]]
        assert client.get("/book/binance:NOBOOK", 409)["reason"] == "not-recorded"


@pytest.mark.parametrize(
    ("target", "code", "words"),
    [
        ("/nothing", 404, "/markets"),
        ("/markets?x=1", 400, "no parameter 'x'"),
        ("/book/binance:BTCUSD", 404, "Did you mean 'binance:BTCUSDT'"),
        (f"/book/binance:{'X' * 300}", 404, "no market"),
        ("/book/", 404, "no market"),
        ("/book/%2E%2E%2F:%00%FF", 404, "no market"),
        (f"{BOOK}?at=1735689600", 400, "ambiguous"),
        (f"{BOOK}?at=", 400, "not a time"),
        (f"{BOOK}?depth=0", 400, "from 1 up"),
        (f"{BOOK}?depth=1&depth=2", 400, "only once"),
        (f"{BOOK}?partial=yes", 400, "false or true"),
        ("/replay", 400, "at least one market"),
        ("/replay?market=okx:*", 404, "matches"),
        (f"{REPLAY}&sped=2", 400, "Did you mean 'speed'"),
        *((f"{REPLAY}&speed={speed}", 400, "above 0") for speed in ("0", "-1", "nan", "")),
        (f"{REPLAY}&tables=book,trade", 400, "Did you mean 'trades'"),
        (f"{REPLAY}&format=csv", 400, "json or raw"),
        (f"{REPLAY}&format=raw&tables=book", 400, "leave out tables"),
        (f"{REPLAY}&start=2025-01-02&end=2025-01-01", 400, "before the start"),
        (f"{REPLAY}&end=2020-01-01", 404, "Nothing"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_request_gets_the_reason_and_no_upgrade(client, target, code, words):
    assert words in client.get(target, code, headers=UPGRADE)["error"]


def test_a_wrong_method_or_handshake_gets_the_reason(client):
    assert "GET" in client.get(BOOK, 405, "POST")["error"]
    assert "ws://" in client.get(REPLAY, 426)["error"]
    assert "Version" in client.get(REPLAY, 400, headers=UPGRADE | {"Sec-WebSocket-Version": "8"})["error"]


def test_web_pages_are_refused(client):
    for headers in (
        {"Origin": "https://page.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "page.example", "Origin": "http://page.example"},
        {"Host": f"127.0.0.1.page.example:{client.port}"},
    ):
        for target in ("/markets", BOOK, REPLAY):
            assert list(client.get(target, 403, headers=UPGRADE | headers)) == ["error"]
    for headers in (
        {"Origin": f"http://127.0.0.1:{client.port}"},
        {"Host": "tape.example:80", "Sec-Fetch-Site": "none"},
        {"Host": "[::1]:80"},
    ):
        assert client.get("/markets", headers=headers)["markets"]


@pytest.mark.parametrize("skipped", [0, 12_345_678_901])
def test_a_replay_rebuilds_every_true_book_and_says_where_it_cannot(recording, client, skipped):
    start = recording.start + skipped
    events = list(map(json.loads, client.replay(f"{REPLAY}&start={start}")))
    books, book = {}, None
    for event in events:
        ts = nanoseconds(event["ts_recv"])
        if event["event"] == "book":
            book = naive.NaiveBook() if event["kind"] == "snapshot" else book
            book.apply(event["bids"], event["asks"])
            books[ts] = book.copy()
            assert event["partial"] == (recording.partial[0] <= ts < recording.partial[1])
        elif event["event"] == "gap" and event["channel"] == "book":
            book = None

    truth = true_books(recording)
    opening = truth[max(ts for ts in truth if ts <= start)]
    assert books == {start: opening} | {ts: book for ts, book in truth.items() if ts > start}
    gaps = [(e["reason"], e["ts_end"]) for e in events if e["event"] == "gap" and e["channel"] == "book"]
    assert gaps == [("sequence-gap", format_time(recording.gap[1])), ("end-of-import", None)]
    assert [(e["trade_id"], e["price"], e["size"]) for e in events if e["event"] == "trade"] == [
        (row["trade_id"], "102", "0.5")
        for row in naive.rows(recording.root, "trades")
        if row["ts_recv"] >= start
    ]


def test_original_frames_come_as_they_arrived(recording, client):
    lines = [json.loads(line) for line in client.replay(f"{REPLAY}&format=capture")]

    assert client.replay(f"{REPLAY}&format=raw") == [x["data"] for x in recording.lines if x["kind"] == "ws"]
    for sent, line in zip([x for x in lines if x["kind"] in ("ws", "http")], recording.lines, strict=True):
        # One that arrives exactly at a segment's start is stamped just after its checkpoint.
        assert sent["data"] == line["data"] and sent["t"] - line["t"] in (0, 1000)


def test_original_frames_need_the_journal(recording, root):
    shutil.copytree(recording.root, root, ignore=shutil.ignore_patterns("journal"))
    with served(root) as client:
        assert "journal" in client.get(f"{REPLAY}&format=raw", 404, headers=UPGRADE)["error"]


def test_no_message_comes_before_its_time(recording, client):
    began, late = time.monotonic(), []
    with client.connect(f"{REPLAY}&speed=100") as connection:
        for message in connection:
            recorded = (nanoseconds(json.loads(message)["ts_recv"]) - recording.start) / SECOND
            late.append(time.monotonic() - began - recorded / 100)
    assert len(late) > 400 and min(late) >= 0


def test_a_waiting_replay_answers_pings_and_is_freed_when_its_client_leaves(recording, logged):
    with served(recording.root, max_replays=2) as client:
        with (
            client.connect(f"{REPLAY}&speed=0.00001") as polite,
            client.never_read(f"{REPLAY}&speed=0.00001"),
        ):
            polite.send("a bot's subscription")
            assert polite.ping().wait(60)
            with pytest.raises(InvalidStatus) as refused:
                client.replay(REPLAY)
            assert refused.value.response.status_code == 429
            assert client.get(BOOK)["bids"]
        assert [line["outcome"] for line in ended(logged, 2)] == ["the client left"] * 2
        with client.connect(f"{REPLAY}&speed=0.00001"):
            assert client.replay(REPLAY)


def test_a_replay_that_does_not_fit_in_memory_is_refused_until_another_ends(recording, client, logged):
    def refusal(client):
        with pytest.raises(InvalidStatus) as refused:
            client.replay(REPLAY)
        return refused.value.response.status_code, json.loads(bytes(refused.value.response.body))["error"]

    with served(recording.root, memory=10**6) as tiny:
        status, reason = refusal(tiny)
        assert status == 400 and "may have 1.0 MB" in reason and "--replay-memory" in reason
    with served(recording.root, memory=50 * 10**6) as small:
        with small.connect(f"{REPLAY}&speed=0.00001"):
            status, reason = refusal(small)
            assert status == 429 and "of the 50 MB allowed" in reason
        ended(logged)
        assert small.replay(REPLAY) == client.replay(REPLAY)


def test_a_client_that_never_reads_holds_up_only_its_own_replay(large, logged, monkeypatch):
    with served(large[0]) as client, client.never_read(large[1]):
        assert len(client.replay(large[1])) == LARGE_MESSAGES + 1
        monkeypatch.setattr(websocket, "STALL", 0.3)
        (line,) = ended(logged)
    assert line["outcome"] == "the client stopped reading"
    assert line["messages"] < LARGE_MESSAGES / 3, "more was read than the sockets hold"


def test_a_damaged_file_never_looks_like_the_end_of_a_replay(recording, root):
    shutil.copytree(recording.root, root)
    (damaged := naive.files(root, "book")[4]).write_bytes(b"damaged")
    with served(root) as client:
        assert client.replay(REPLAY, 1011)
        for target in (f"{BOOK}?at=", f"{REPLAY}&start="):
            assert damaged.name in client.get(f"{target}2025-01-01T00:00:12", 500, headers=UPGRADE)["error"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_it_cleanly_whatever_its_clients_do(large, tmp_path, number):
    with Daemon(tmp_path, "serve", "--data", large[0], "--listen", 0) as daemon:
        url = daemon.wait_for("serving data")[0]["url"]
        client = Client(url)
        with client.never_read(large[1]), client.connect(f"{large[1]}&speed=0.00001") as paced:
            daemon.stop(number)
            list(paced)
    assert url.startswith("http://127.0.0.1:") and paced.close_code == 1001
    assert "Traceback" not in daemon.log


def test_a_port_in_use_is_a_clear_error(recording, client):
    error = booktape_process("serve", "--data", recording.root, "--listen", client.port, code=1).stderr

    assert f"127.0.0.1:{client.port}: Address already in use" in error and "--listen" in error
