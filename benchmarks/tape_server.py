"""Plays a Binance capture as four markets over TLS on loopback, at next to no cost of its own."""

import json
import ssl
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import trustme
from websockets.frames import Frame, Opcode
from websockets.utils import accept_key

from measure import FUTURES, VENUES, capture_lines

SYMBOLS = ("BTCUSDT", "ETHUSDT", "SOLUSDT", "XRPUSDT")
_OPENING = 200
"""Frames that go out first, to bring the books into sync."""


class Traffic:
    """The capture's book and quote frames, and its REST replies."""

    def __init__(self, limit=None, capture=FUTURES):
        lines, self.venue = capture_lines(capture), VENUES[capture]
        listing, self.snapshot = (line["data"] for line in lines if line["kind"] == "http")
        (entry,) = (entry for entry in json.loads(listing)["symbols"] if entry["symbol"] == "BTCUSDT")
        self.listing = json.dumps({"symbols": [{**entry, "symbol": s, "baseAsset": s[:3]} for s in SYMBOLS]})
        self.of_one_market = [
            line["data"].replace("@0ms", "@100ms")
            for line in lines
            if line["kind"] == "ws" and "@trade" not in line["data"]
        ][: limit and limit // len(SYMBOLS)]
        self.frames = [
            Frame(Opcode.TEXT, text.replace("BTCUSDT", s).replace("btcusdt", s.lower()).encode()).serialize(
                mask=False
            )
            for text in self.of_one_market
            for s in SYMBOLS
        ]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        if "Sec-WebSocket-Key" in self.headers:
            self._stream()
            return
        symbol = parse_qs(urlsplit(self.path).query).get("symbol")
        body = (self.server.traffic.snapshot if symbol else self.server.traffic.listing).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        self.server.snapshots_served.update(symbol or ())

    def _stream(self):
        server, frames, send = self.server, self.server.traffic.frames, self.connection.sendall
        self.close_connection = True
        self.send_response(101)
        self.send_header("Upgrade", "websocket")
        self.send_header("Connection", "Upgrade")
        self.send_header("Sec-WebSocket-Accept", accept_key(self.headers["Sec-WebSocket-Key"]))
        self.end_headers()
        send(b"".join(frames[:_OPENING]))
        while len(server.snapshots_served) < len(SYMBOLS):
            time.sleep(0.01)
        time.sleep(0.3)
        if server.rate is None:
            for start in range(_OPENING, len(frames), 1000):
                send(b"".join(frames[start : start + 1000]))
        else:
            began = time.monotonic()
            for count, frame in enumerate(frames[_OPENING:]):
                time.sleep(max(began + count / server.rate - time.monotonic(), 0))
                server.sent_at.append(time.time_ns())
                send(frame)
        send(Frame(Opcode.PING, b"").serialize(mask=False))
        while head := self.rfile.read(2):
            opcode, (mask, payload) = head[0] & 15, (self.rfile.read(4), self.rfile.read(head[1] & 127))
            data = bytes(byte ^ mask[index % 4] for index, byte in enumerate(payload))
            if opcode == Opcode.PONG:
                server.received.set()
            else:
                send(
                    Frame(Opcode.PONG if opcode == Opcode.PING else Opcode.CLOSE, data).serialize(mask=False)
                )
            if opcode == Opcode.CLOSE:
                return

    def log_message(self, *_):
        pass


@contextmanager
def serving(traffic, folder, rate=None):
    """For one client. `rate` is in frames a second; without one, they go as fast as the client takes them."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.traffic, server.rate, server.snapshots_served = traffic, rate, set()
        server.sent_at, server.received = [], threading.Event()
        server.address, server.certificate = f"127.0.0.1:{server.server_port}", folder / "authority.pem"
        authority.cert_pem.write_to_path(str(server.certificate))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
