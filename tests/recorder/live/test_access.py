"""Logins, proxies and TLS, and that no secret is ever written down."""

import asyncio
import base64
import hashlib
import hmac
import json
import socket
import ssl
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import pytest
import trustme

from booktape.live import transport
from booktape.runtime import logs
from booktape.simulator.exchange import SimulatedExchange
from booktape_storage.journal.blocks import read_records
from support import naive
from support.binance import Binance
from support.recording import feed, hurry, in_sync, recording, until, write_config
from support.truth import TrueMarket, assert_true_books

KEY, SECRET, PASSWORD = "key-4f9a1c", "secret-77b2e0", "pass-d41d8c"


@pytest.fixture(autouse=True)
def quick_venues(monkeypatch):
    hurry(monkeypatch, "oxfun")
    hurry(monkeypatch, "binance")


@pytest.fixture(autouse=True)
def no_secrets_left_behind(monkeypatch):
    """Short ones would garble the errors of later tests."""
    monkeypatch.setattr(logs, "_secrets", set())


def journaled(root, kind):
    paths = sorted(root.glob("journal/*/*.journal"))
    return [record[5] for path in paths for record in read_records(path) if record[2] == kind]


def everything_written(root, logged):
    return str(
        [
            logged,
            naive.rows(root, "messages"),
            *(list(read_records(p)) for p in root.glob("journal/*/*.journal")),
        ]
    )


class Guarded(SimulatedExchange):
    def __init__(self):
        super().__init__([TrueMarket("A")], 0.02)
        self.ops, self.signature = [], None

    def answer(self, client, text):
        request = json.loads(text)
        self.ops.append(request["op"])
        if request["op"] == "login":
            data = request["data"]
            signed = hmac.new(
                SECRET.encode(), f"{data['timestamp']}GET/auth/self/verify".encode(), hashlib.sha256
            )
            self.signature = data["signature"]
            if (data["apiKey"], self.signature) != (KEY, base64.b64encode(signed.digest()).decode()):
                refusal = {
                    "success": False,
                    "code": "20024",
                    "message": f"bad signature for {data['apiKey']}",
                }
                return [json.dumps({"event": "login", **refusal})]
        return super().answer(client, text)


@pytest.mark.parametrize("secret", [SECRET, "mistyped-secret"])
async def test_a_login_opens_the_account_channels_and_a_failed_one_spares_the_rest(
    root, secret, monkeypatch, logged
):
    monkeypatch.setenv("OX_KEY", KEY)
    (secret_file := root.with_name("secret")).write_text(secret + "\r\n")
    balance = json.dumps({"table": "balance", "data": [{"instrumentId": "OX", "total": "5"}]})
    async with Guarded().running() as server:
        login = {"api_key_env": "OX_KEY", "api_secret_file": str(secret_file)}
        async with recording(
            write_config(root, feed(server, "A", channels=["book", "balance"], **login))
        ) as recorder:
            await in_sync(recorder, "oxfun:A")
            server.publish("balance:all", balance)

    kept = [(row["channel"], row["reason"]) for row in naive.rows(root, "messages", "oxfun:_")]
    assert kept == [("balance", "no-table") if secret == SECRET else (None, "error-reply")]
    assert server.ops == ["login", "subscribe"]
    assert not any(hidden in everything_written(root, logged) for hidden in (KEY, secret, server.signature))


class Remembering(SimulatedExchange):
    def __init__(self, market):
        super().__init__([market], 0.02)
        self.published = []

    def publish(self, topic, text):
        if any(topic in topics for topics in self.clients.values()):
            self.published.append(text)
        super().publish(topic, text)


@pytest.mark.parametrize("key", ["1", "e", "true", "1234567890", "BTC-USD-SWAP-LIN"])
async def test_a_key_that_occurs_in_the_data_changes_none_of_it(root, monkeypatch, key):
    monkeypatch.setenv("OX_KEY", key)
    market = TrueMarket("BTC-USD-SWAP-LIN", number=12345678900)
    login = {"api_key_env": "OX_KEY", "api_secret_env": "OX_KEY"}
    balance = json.dumps({"table": "balance", "data": [{"instrumentId": "OX", "total": "1"}]})
    async with Remembering(market).running() as server:
        wanted = feed(server, "*", channels=["book", "trades", "balance"], **login)
        async with recording(write_config(root, wanted)) as recorder:
            await until(lambda: server.published)
            server.publish("balance:all", balance)
            sent = list(server.published)
            await in_sync(recorder, f"oxfun:{market.symbol}")

    assert set(sent) <= set(journaled(root, "ws"))
    assert journaled(root, "http") == [server.reply_to("/v3/markets")]
    assert [row["text"] for row in naive.rows(root, "messages")] == [balance]
    assert naive.end_reasons(root, f"oxfun:{market.symbol}") == ["shutdown"]
    assert_true_books(root, "oxfun", market)


@pytest.mark.parametrize("key", ["4711", "k3y", "made/up+key=="])
async def test_a_key_that_the_venue_echoes_is_hidden_however_short_or_escaped(root, monkeypatch, key):
    def echoes(key):
        value = int(key) if key.isdigit() else key
        return [
            {"event": "login", "success": False, "message": f"Bad key {key}.", "apiKey": value},
            {"event": "notice", "message": f"This key expires soon:\n{key}"},
        ]

    class Echoing(SimulatedExchange):
        def answer(self, client, text):
            if '"login"' in text:
                return [json.dumps(echo).replace("/", r"\/") for echo in echoes(key)]
            return super().answer(client, text)

    monkeypatch.setenv("OX_KEY", key)
    async with Echoing([TrueMarket("A")], 0.02).running() as server:
        wanted = feed(server, "A", api_key_env="OX_KEY", api_secret_env="OX_KEY")
        async with recording(write_config(root, wanted)) as recorder:
            await in_sync(recorder, "oxfun:A")

    assert [json.loads(row["text"]) for row in naive.rows(root, "messages")] == echoes("[redacted]")


class Proxy:
    """HTTP, HTTPS or SOCKS5, with a password. It takes everything to `port`, whichever port was asked for."""

    def __init__(self, scheme, port, password=PASSWORD):
        self.scheme, self._port, self._password = scheme, port, password
        self.refused = self.passed = 0

    @asynccontextmanager
    async def running(self, tls=None):
        async with await asyncio.start_server(self._attend, "127.0.0.1", 0, ssl=tls) as server:
            self.address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
            yield self

    async def _attend(self, reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError):
            opening = await (self._socks if self.scheme == "socks5" else self._http)(reader, writer)
            if opening is None:
                self.refused += 1
            else:
                self.passed += 1
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
                far_writer.write(opening)
                await asyncio.gather(self._pipe(reader, far_writer), self._pipe(far_reader, writer))
        writer.close()

    async def _http(self, reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        if base64.b64encode(f"me:{self._password}".encode()) not in head:
            return writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
        if head.startswith(b"CONNECT"):
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            return b""
        method, url, rest = head.split(b" ", 2)
        return b" ".join([method, url.split(urlsplit(url).netloc, 1)[1], rest])

    async def _socks(self, reader, writer):
        await reader.read(256)
        writer.write(b"\x05\x02")
        if not (await reader.read(256)).endswith(self._password.encode()):
            return writer.write(b"\x01\x01")
        writer.write(b"\x01\x00")
        await reader.read(256)
        writer.write(b"\x05\x00\x00\x01" + bytes(6))
        return b""

    @staticmethod
    async def _pipe(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
        writer.close()


@pytest.mark.parametrize(("scheme", "from_environment"), [("http", False), ("socks5", False), ("http", True)])
async def test_sockets_and_rest_both_go_through_the_proxy(
    root, scheme, from_environment, monkeypatch, logged
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        async with (
            Binance([TrueMarket("A")]).running() as server,
            Proxy(scheme, server.port).running() as proxy,
        ):
            keys = {"ws_url": f"ws://{address}", "rest_url": f"http://{address}"}
            keys["proxy"] = f"{scheme}://me:{PASSWORD}@{proxy.address}"
            if from_environment:
                monkeypatch.setenv("http_proxy", keys.pop("proxy"))
            async with recording(write_config(root, feed(server, "A", **keys))) as recorder:
                await in_sync(recorder, "binance:A")

    assert len(server.requests) == 2
    assert PASSWORD not in everything_written(root, logged)


@pytest.mark.parametrize("password", ["1234", "USDT"])
async def test_a_proxy_password_that_occurs_in_a_reply_or_its_url_changes_neither(root, password):
    market = TrueMarket("AUSDT", number=51234000000)
    async with Binance([market]).running() as server, Proxy("http", server.port, password).running() as proxy:
        wanted = feed(server, "AUSDT", proxy=f"http://me:{password}@{proxy.address}")
        async with recording(write_config(root, wanted)) as recorder:
            await in_sync(recorder, "binance:AUSDT")

    assert naive.rows(root, "messages") == []
    assert_true_books(root, "binance", market)


async def test_passwords_in_a_venues_urls_stay_out_of_the_journal(root, logged):
    async with Binance([TrueMarket("A")]).running() as server:
        urls = {
            key: getattr(server, key).replace("//", f"//me:{PASSWORD}@") for key in ("ws_url", "rest_url")
        }
        async with recording(write_config(root, feed(server, "A", **urls))) as recorder:
            await in_sync(recorder, "binance:A")

    assert PASSWORD not in everything_written(root, logged)


@pytest.mark.parametrize("scheme", ["http", "socks5"])
async def test_a_proxy_that_refuses_us_is_not_bypassed(root, scheme, logged):
    async with Binance([TrueMarket("A")]).running() as server, Proxy(scheme, server.port).running() as proxy:
        wanted = feed(server, "A", proxy=f"{scheme}://me:not-{PASSWORD}-at-all@{proxy.address}")
        async with recording(write_config(root, wanted)):
            await until(lambda: proxy.refused >= 3)

    assert (server.connects, server.requests) == (0, [])
    assert any(line["event"] == "not connected" for line in logged)
    assert PASSWORD not in everything_written(root, logged)


@pytest.fixture
def certify(tmp_path, monkeypatch):
    """Makes a server's TLS context, and an SSL_CERT_FILE that does or does not trust it."""

    def make(trusted):
        authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("127.0.0.1").configure_cert(context)
        (authority if trusted else trustme.CA()).cert_pem.write_to_path(str(tmp_path / "ca.pem"))
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        transport.tls.cache_clear()
        return context

    yield make
    transport.tls.cache_clear()


@pytest.mark.parametrize("scheme", ["http", "https", "socks5"])
async def test_tls_goes_through_every_kind_of_proxy(root, scheme, certify):
    context, market = certify(trusted=True), TrueMarket("A")
    async with (
        Binance([market]).running(context) as server,
        Proxy(scheme, server.port).running(context if scheme == "https" else None) as proxy,
    ):
        wanted = feed(server, "A", proxy=f"{scheme}://me:{PASSWORD}@{proxy.address}")
        async with recording(write_config(root, wanted)) as recorder:
            await in_sync(recorder, "binance:A")

    assert proxy.passed >= 2, "the socket and REST"
    assert_true_books(root, "binance", market)


@pytest.mark.parametrize("trusted", [True, False])
async def test_certificates_are_verified_against_ssl_cert_file(root, trusted, certify, logged):
    context = certify(trusted)
    async with Binance([TrueMarket("A")]).running(context) as server:
        async with recording(write_config(root, feed(server, "A"))) as recorder:
            if trusted:
                await in_sync(recorder, "binance:A")
            else:
                await until(lambda: sum("CERTIFICATE_VERIFY_FAILED" in str(line) for line in logged) >= 2)

    assert (server.connects, len(server.requests)) == ((1, 2) if trusted else (0, 0))
