"""Logins, signals, binary frames, POSTs and secrets, each through a plug-in on a real socket."""

import base64
import gzip
import json
import zlib
from contextlib import asynccontextmanager
from itertools import count

import pytest
from aiohttp import test_utils, web
from websockets.asyncio.server import broadcast

from booktape.live import connection
from booktape.runtime.logs import redact
from booktape.venues.kit import Request, inflate
from booktape_storage.journal.blocks import read_records
from support import naive
from support.commands import booktape
from support.plug_in import CODE, Acme
from support.recording import feed, hurry, position, recording, until, write_config
from support.stand_ins.base import render

MARKET, SYMBOL = "acme:BTC-USD", "BTC-USD"
KEY, TOKEN = "key-of-the-user", "tok/en+Zq81xw"


def extended(members):
    return f"{CODE}\n\nfrom booktape.venues.kit import *\n\n\nclass Acme(Acme):{members}"


WITH_LOGIN = """
    credentials = ("key",)
    private_channels = ("trades",)

    def login(self, credentials, now):
        return dumps({"op": "login", "key": credentials.key})

    def decode(self, text, context):
        signals = {
            "welcome": LoggedIn(),
            "denied": Refused("bad key", login=True),
            "bye": Closing(),
            "lost": ConnectionFault(Reason.SEQUENCE_GAP),
        }
        signal = signals.get(json.loads(text)["type"])
        return [signal] if signal else super().decode(text, context)
"""
WITH_GZIP = """
    def unpack_frame(self, data):
        return inflate(data).decode()
"""
WITH_PREFIX = """
    def unpack_frame(self, data):
        return data.removeprefix(bytes([1])).decode()
"""
WITH_TOKEN = f"""
    def requests(self, topics, subscribe):
        [text] = super().requests(topics, subscribe)
        return [dumps({{**json.loads(text), "token": {TOKEN!r}}})]

    def secrets_in(self, text):
        return [json.loads(text)["token"]]
"""
WITH_POST = """
    def listing(self):
        return [Request("/info", method="POST", body=dumps({"type": "markets"}))]

    def snapshot_request(self, symbol, selection):
        return Request("/info", method="POST", body=dumps({"type": "book", "coin": symbol, "tag": "#1?"}))

    def decode_reply(self, url, text, context):
        asked, reply = json.loads(request_body(url)), json.loads(text)
        if asked["type"] == "markets":
            return [Instrument(symbol, None, status="trading") for symbol in reply]
        n = reply["n"]
        return [BookSnapshot(asked["coin"], None, reply["bids"], reply["asks"], n, n, role=Role.FETCHED)]
"""
_clock = count()
PACKINGS = {
    "text": ("", str),
    # The time in the header makes two sockets' copies of one message differ.
    "gzip": (WITH_GZIP, lambda text: gzip.compress(text.encode(), mtime=next(_clock))),
    "valid UTF-8": (WITH_PREFIX, lambda text: b"\x01" + text.encode()),
}


class Exchange(Acme):
    def __init__(self, pack=str, private=False, symbols=None):
        super().__init__(symbols)
        self._pack, self._private = pack, private
        self.sent, self.received = [], []

    def send(self, client, frame):
        self.sent.append(self._pack(render(frame)))
        broadcast([client], self.sent[-1])

    def answer(self, client, text):
        self.received.append(request := json.loads(text))
        if request["op"] == "login":
            client.logged_in = request["key"] == KEY
            self.send(client, {"type": "welcome" if client.logged_in else "denied"})
            return
        if self._private and "trades" in text and not getattr(client, "logged_in", False):
            self.violations.append(text)
        super().answer(client, text)

    def tell_all(self, frame):
        for client in self.clients:
            self.send(client, frame)


@pytest.fixture
def record(root, install, monkeypatch):
    @asynccontextmanager
    async def record(members, server, key=None):
        install(extended(members))
        hurry(monkeypatch, "acme")
        monkeypatch.setattr(connection, "OVERLAP", 0.3)
        monkeypatch.setenv("ACME_KEY", key or "")
        async with server.running():
            config = write_config(root, feed(server, SYMBOL, **({"api_key_env": "ACME_KEY"} if key else {})))
            async with recording(config) as recorder:
                await until(lambda: position(recorder, MARKET))
                yield recorder
                await server.delivered()
        assert server.violations == []

    return record


def journal(root):
    return [record for path in sorted(root.glob("journal/*/**/*.journal")) for record in read_records(path)]


def journaled(root, kind):
    return [data for _, _, of_kind, _, _, data in journal(root) if of_kind == kind]


def books(root, market=MARKET):
    return [step.book.copy() for step in naive.steps(root, market) if step.book]


def trades(root, market):
    return [{**row, "source": None} for row in naive.rows(root, "trades", market)]


def assert_derived_alike(root, market=MARKET):
    """A rebuild, and an import of the exported capture, reach the books and trades of the recording."""
    rebuilt, imported, capture = (root.with_name(name) for name in ("rebuilt", "imported", "capture.jsonl"))
    booktape("build", "--data", root, "--out", rebuilt, "--jobs", 1)
    booktape("export", market, "--data", root, "--format", "capture", "--out", capture)
    booktape("import", capture, "--venue", "acme", "--data", imported)
    for other in (rebuilt, imported):
        assert books(other, market) == books(root, market)
        assert trades(other, market) == trades(root, market)
        assert naive.end_reasons(other, market) == naive.end_reasons(root, market)


async def test_private_channels_subscribe_after_the_login(root, record):
    async with record(WITH_LOGIN, server := Exchange(private=True), KEY):
        await until(lambda: server.subscribers("trades", SYMBOL))
        server.trade(SYMBOL, 1)

    assert [row["trade_id"] for row in naive.rows(root, "trades")] == ["1"]
    assert KEY not in str(journal(root))


async def test_a_refused_login_leaves_the_public_channels(record):
    async with record(WITH_LOGIN, server := Exchange(private=True), "a-wrong-key"):
        pass

    assert [request.get("topics") for request in server.received] == [None, [f"book:{SYMBOL}"]]


async def test_a_connection_fault_ends_trust_and_connects_again(root, record):
    async with record(WITH_LOGIN, server := Exchange(private=True), KEY) as recorder:
        server.tell_all({"type": "lost"})
        await until(lambda: server.connects == 2 and position(recorder, MARKET))

    assert naive.end_reasons(root, MARKET) == ["sequence-gap", "shutdown"]


@pytest.mark.parametrize("packing", ["text", "gzip"])
async def test_closing_hands_over_with_the_private_channels_and_no_repeats(root, record, packing):
    members, pack = PACKINGS[packing]
    async with record(WITH_LOGIN + members, server := Exchange(pack, private=True), KEY):
        server.tell_all({"type": "bye"})
        await until(lambda: len(server.subscribers("trades", SYMBOL)) == 2, timeout=8)
        server.step()
        await until(lambda: len(server.clients) == 1)
        server.step()
        server.trade(SYMBOL, 1)

    frames = journaled(root, "ws") + [
        gzip.decompress(base64.b64decode(data)).decode() for data in journaled(root, "binary")
    ]
    assert sum('"diff"' in frame for frame in frames) == 2
    assert naive.end_reasons(root, MARKET) == ["shutdown"]
    assert books(root)[-1] == server.history[SYMBOL][-1]
    assert [row["trade_id"] for row in naive.rows(root, "trades")] == ["1"]


@pytest.mark.parametrize("packing", ["gzip", "valid UTF-8"])
async def test_packed_frames_are_journaled_as_they_came_and_decode_everywhere(root, record, packing):
    members, pack = PACKINGS[packing]
    async with record(members, server := Exchange(pack)):
        server.step()
        broadcast(server.clients, '{"type":"ok"}')
        server.trade(SYMBOL, 1)
        server.step()

    assert list(map(base64.b64decode, journaled(root, "binary"))) == server.sent
    assert journaled(root, "ws") == ['{"type":"ok"}']
    assert books(root) == server.history[SYMBOL]
    assert len(naive.rows(root, "trades")) == 1
    assert_derived_alike(root)


@pytest.mark.parametrize("fault", ["cut short", "too large"])
async def test_a_frame_that_cannot_be_unpacked_is_kept_and_ends_trust(root, record, fault):
    whole = gzip.compress(b'{"type":"ok"}' + b" " * (32_000_000 if fault == "too large" else 0), 1)
    frame = whole[:-1] if fault == "cut short" else whole
    async with record(WITH_GZIP, server := Exchange(PACKINGS["gzip"][1])) as recorder:
        broadcast(server.clients, frame)
        await until(lambda: len(server.received) == 3 and position(recorder, MARKET))

    [kept] = naive.rows(root, "messages")
    assert (kept["reason"], base64.b64decode(kept["text"])) == ("binary", frame)
    assert naive.end_reasons(root, MARKET) == ["undecodable", "shutdown"]
    assert_derived_alike(root)


def test_inflate_reads_gzip_zlib_and_bare_deflate():
    assert inflate(gzip.compress(b"book")) == inflate(zlib.compress(b"book")) == b"book"
    assert inflate(zlib.compress(b"book", wbits=-15), raw=True) == b"book"
    with pytest.raises(ValueError, match="followed by more"):
        inflate(gzip.compress(b"book") * 2)


@pytest.mark.parametrize("packing", PACKINGS)
async def test_a_token_reaches_the_venue_but_no_journal_or_log(root, record, logged, packing):
    members, pack = PACKINGS[packing]
    async with record(WITH_TOKEN + members, server := Exchange(pack)):
        server.tell_all({"type": "error", "message": f"{TOKEN} has expired"})
        server.step()

    assert server.received[0]["token"] == TOKEN
    assert json.loads(journaled(root, "sent")[0]) == {**server.received[0], "token": "[redacted]"}
    assert [json.loads(row["text"])["message"] for row in naive.rows(root, "messages")] == [
        "[redacted] has expired"
    ]
    binary = list(map(base64.b64decode, journaled(root, "binary")))
    unpacked = list(map(gzip.decompress, binary)) if packing == "gzip" else binary
    assert "[redacted] has expired" in str(logged)
    assert TOKEN not in str([journal(root), unpacked, logged])
    assert redact(f"closed: {TOKEN}") == "closed: [redacted]"
    assert books(root) == server.history[SYMBOL]


async def test_replies_to_posts_at_one_url_are_told_apart_by_their_bodies(root, install):
    install(extended(WITH_POST))
    server = Exchange(symbols=(SYMBOL, "ETH-USD", "GONE"))
    server.snapshot = lambda symbol: None
    markets, types = [f"acme:{symbol}" for symbol in server.working], set()

    async def info(request):
        types.add(request.content_type)
        if (asked := await request.json())["type"] == "markets":
            return web.json_response(server.working)
        book = Acme.snapshot(server, asked["coin"])
        return web.json_response({key: book[key] for key in ("n", "bids", "asks")})

    def step_until_in_sync():
        server.step()
        return all(position(recorder, market) for market in markets)

    (application := web.Application()).router.add_post("/info", info)
    async with server.running(), test_utils.TestServer(application, host="127.0.0.1") as rest:
        server.rest_url = f"http://127.0.0.1:{rest.port}"
        async with recording(write_config(root, feed(server, "*"))) as recorder:
            await until(step_until_in_sync)
            await server.delivered()

    assert types == {"application/json"}
    assert [books(root, market)[-1] for market in markets] == [server.history[s][-1] for s in server.working]
    assert_derived_alike(root, "acme:ETH-USD")


@pytest.mark.parametrize(
    ("keywords", "advice"), [({"body": "{}"}, 'needs method="POST"'), ({"method": "DELETE"}, "GET or POST")]
)
def test_a_request_that_cannot_be_sent_says_why(keywords, advice):
    with pytest.raises(ValueError, match=advice):
        Request("/info", **keywords)
