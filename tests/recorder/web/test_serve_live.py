"""`booktape serve` beside a running recorder."""

import json
import threading
import time
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from booktape.tape.time_input import parse_time
from booktape.web.routes import serving_data
from booktape_storage.reading.store import Store
from support.commands import wait_until
from support.running import running_recorder

A = "binance:A"


@pytest.fixture
def running(root, monkeypatch):
    with running_recorder(root, monkeypatch, channels=["book", "trades", "quotes"]) as running:
        yield running


@contextmanager
def served(root, max_replays=4, memory=None):
    with serving_data(Store(root), ("127.0.0.1", 0), max_replays, (), memory) as url:
        yield url


def replaying(url, query):
    return connect(f"ws{url[4:]}/replay?{query}", open_timeout=60, max_queue=None)


def refusal(url, query):
    try:
        with replaying(url, query):
            return None
    except InvalidStatus as error:
        return error.response.status_code, json.loads(error.response.body)["error"]


def read_until(connection, name):
    events = [json.loads(connection.recv(60))]
    while events[-1]["event"] != name:
        events.append(json.loads(connection.recv(60)))
    return events


def test_every_route_sees_the_open_segment(running, root):
    def replayed(query):
        with replaying(url, f"market={A}&{query}") as connection:
            return list(connection)

    with served(root) as url, httpx.Client(base_url=url, verify=False, timeout=60) as http:
        markets, now, last = (
            http.get(path).json() for path in ("/markets", f"/book/{A}?at=now", f"/book/{A}")
        )
        assert http.get("/book/binance:C?at=now").status_code == 404
        wait_until(lambda: refusal(url, f"market={A}&format=raw") is None)
        live = {form: replayed(f"format={form}") for form in ("json", "raw", "capture")}
        running.moves_on()
        running.stop()
        built = {form: replayed(f"format={form}") for form in live}

        assert markets == {"markets": [A, "binance:B"]}
        for book in (now, last):
            assert book["bids"] == http.get(f"/book/{A}?at={book['at']}").json()["bids"]
        assert http.get(f"/book/{A}?at=now").json()["reason"] == "not-running"
    live["json"] = [line for line in live["json"] if "not-built" not in line]
    for form, messages in live.items():
        assert messages and messages == built[form][: len(messages)], form


def test_following_gives_what_a_later_replay_gives(running, root):
    query = f"market=binance:*&start={time.time_ns()}&tables=book"
    with served(root) as url:
        with replaying(url, f"{query}&follow=true") as connection:
            events = read_until(connection, "book")
            running.moves_on()
            running.stop()
            events += read_until(connection, "gap") + read_until(connection, "gap")
        with replaying(url, query) as connection:
            replayed = list(map(json.loads, connection))

    for market in (A, "binance:B"):
        own = [event for event in events if event["market"] == market]
        assert len(own) > 2 and own == [event for event in replayed if event["market"] == market]


def test_following_starts_now_and_tells_of_revoked_books(root, monkeypatch):
    with (
        running_recorder(root, monkeypatch, channels=["book", "trades", "quotes"]) as running,
        served(root) as url,
    ):
        synced, server = time.time_ns(), running.server
        running.moves_on()
        with replaying(url, f"market={A}&follow=true&tables=book") as connection:
            opening = json.loads(connection.recv(60))
            quote = {"s": "A", "b": "1", "B": "1", "a": "99999", "A": "1"}
            running.call(lambda: server.publish("a@bookTicker", u=server.markets["A"].number, **quote))
            revoked, gap = read_until(connection, "revoked")[-1], json.loads(connection.recv(60))

    assert opening["kind"] == "snapshot" and parse_time(opening["ts_recv"]) > synced
    assert revoked["reason"] == gap["reason"] == "cross-check-failed"
    assert parse_time(revoked["revoked_from"]) < parse_time(revoked["ts_recv"])


def test_a_silent_follower_is_accepted_counted_and_let_go(running, root):
    def readers():
        return len(running.recorder.readers._readers)

    def threads():
        return [thread for thread in threading.enumerate() if thread.name.startswith("replay")]

    silent = "market=okx:*&follow=true"
    with ExitStack() as clients:
        with served(root, max_replays=1) as url:
            with replaying(url, silent):
                wait_until(readers)
                assert refusal(url, silent)[0] == 429
            wait_until(lambda: not readers() and not threads())
            wait_until(lambda: refusal(url, "market=binance:C&follow=true")[0] == 404)
            connection = clients.enter_context(replaying(url, silent))
            wait_until(readers)
        with pytest.raises(ConnectionClosed) as closed:
            connection.recv(60)

    assert closed.value.rcvd.code == 1001
    wait_until(lambda: not readers() and not threads())


@pytest.mark.parametrize(
    ("query", "error"),
    [
        ("follow=true&end=now", "leave out end"),
        ("follow=true&speed=1", "leave out speed"),
        ("follow=true&format=raw", "cannot follow"),
        ("follow=true&format=capture", "cannot follow"),
        ("follow=true&start=soon", "is not a time"),
        ("follow=yes", "must be false or true"),
        ("follow=true", "--replay-memory"),
    ],
)
def test_what_cannot_follow_is_refused(recording, query, error):
    with served(recording.root, memory=10**7) as url:
        status, reason = refusal(url, f"market={recording.market}&{query}")

    assert status == 400 and error in reason
