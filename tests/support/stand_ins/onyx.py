import json
import time
from datetime import datetime

from support.stand_ins.base import StandIn, iso, millis

TOKEN = "a-made-up-onyx-token"


class Onyx(StandIn):
    """Its symbols are a product and an RFQ stream. The product's prices come as the contract `contract`."""

    venue, path = "onyx", "/stream/v2"
    symbols = ("ebob", "brtu27-brtz27@ice", "gone")
    contract = "ebobu27"
    channels = ("ticker", "quotes", "server_info")
    has_listing = False

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.keys = {"api_key_env": "ONYX_TOKEN"}

    def greet(self, client):
        client.logged_in = False

    def check(self, request):
        assert abs(datetime.fromisoformat(request["timestamp"]).timestamp() - time.time()) < 60

    def reply(self, request, problem=None):
        if problem:
            return {"id": request["id"], "method": "otcerror", "code": "invalid_request", "message": problem}
        return {"id": request["id"], "method": request["method"], "timestamp": iso(), "message": "ok"}

    def read(self, channel):
        """What booktape calls the channel, and the symbol."""
        [(name, details)] = channel.items()
        if name == "rfq":
            return "quotes", f"{details['symbol']}@{details['exchange']}"
        names = {"tickers": "ticker", "order_book_top": "quotes", "server_info": "server_info"}
        return names[name], details["products"][0] if details else self.working[0]

    def answer(self, client, text):
        request = json.loads(text)
        self.check(request)
        if request["method"] == "auth":
            client.logged_in = request["token"] == TOKEN
            return self.send(client, self.reply(request, None if client.logged_in else "invalid token"))
        assert client.logged_in
        channel, symbol = self.read(request["channel"])
        if symbol == self.refused:
            return self.send(client, self.reply(request, f"unknown product {symbol}"))
        self.subscribe(client, channel, symbol, {"subscribe": True, "unsubscribe": False}[request["method"]])
        return self.send(client, self.reply(request))

    def news(self, symbol):
        bid, ask = {"price": "99", "amount": "2"}, {"price": "101", "amount": "3"}
        about = {"symbol": self.contract, "product_symbol": symbol, "timestamp": time.time_ns()}
        if "@" in symbol:
            quote = {**about, "symbol": symbol.partition("@")[0], "exchange": "ice", "buy": ask, "sell": bid}
            yield "quotes", {"channel": "rfq", "timestamp": iso(), "message": quote}
            return
        yield "ticker", {"channel": "tickers", "timestamp": iso(), "message": [{**about, "mid": "100.5"}]}
        yield (
            "quotes",
            {
                "channel": "order_book_top",
                "timestamp": iso(),
                "message": [{**about, "buy": bid, "sell": ask}],
            },
        )
        yield "server_info", {"channel": "server_info", "timestamp": iso(), "message": {"age_millis": 5}}


class OnyxV1(Onyx):
    path = "/stream/v1"
    symbols = ("dub", "dubu27-dubv27-dubx27@cme", "lost")
    contract = "dubu27"

    def check(self, request):
        assert "timestamp" not in request

    def reply(self, request, problem=None):
        message = problem or {"status": "ok"}
        return {"id": request["id"], "method": request["method"], "message": message, "error": bool(problem)}

    def read(self, channel):
        if channel == "server_info":
            return channel, self.working[0]
        if rfq := channel.get("rfq"):
            return "quotes", "{front}-{middle}-{back}@".format(**rfq["symbol"]) + rfq["exchange"]
        return "ticker", channel["tickers"]["products"][0]

    def news(self, symbol):
        sides = {"bid": {"price": "99", "amount": "2"}, "ask": {"price": "101", "amount": "3"}}
        about = {"symbol": self.contract, "product_symbol": symbol, "timestamp_millis": millis(), **sides}
        if "@" in symbol:
            legs = dict(zip(("front", "middle", "back"), symbol.partition("@")[0].split("-"), strict=True))
            yield (
                "quotes",
                {
                    "channel": "tickers",
                    "message": [{**about, "symbol": legs, "exchange": "cme"}],
                    "message_type": 1,
                },
            )
            return
        yield "ticker", {"channel": "tickers", "message": [{**about, "mid": "100.5"}], "message_type": 1}
        yield "server_info", {"channel": "server_info", "message": {"age_millis": 5}, "message_type": 0}
