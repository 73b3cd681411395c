import json
import time

from support.stand_ins.base import StandIn, texts


def pair(level):
    return [str(level[0]), str(level[1] or "")]


class Openware(StandIn):
    """The draft."""

    venue, path = "openware", "/api/v2/open_finance"
    symbols = ("btcusd", "ethusd", "goneusd")
    channels = ("book", "trades", "ticker", "candles")
    one_level_a_message = True
    has_listing = False
    book_stream = "orderbook"

    def change_streams(self, client, streams, joining):
        """An unknown market is accepted, and stays silent."""
        channels = {self.book_stream: "book", "trades": "trades", "kline-1m": "candles", "tickers": "ticker"}
        for symbol, _, name in (stream.rpartition(".") for stream in streams):
            for each in self.working if name == "tickers" else [symbol]:
                self.subscribe(client, channels[name], each, joining)
        client.streams = sorted({*client.streams, *streams} if joining else {*client.streams} - {*streams})

    def greet(self, client):
        client.streams = []

    def answer(self, client, text):
        kind, number, method, (scope, streams) = json.loads(text)
        assert (kind, scope) == (1, "public") and number >= 0
        self.change_streams(client, streams, {"subscribe": True, "unsubscribe": False}[method])
        self.send(client, [2, number, method, [scope, client.streams]])

    def snapshot(self, symbol):
        bids, asks = self.book(symbol)
        return [3, "obSnap", [self.number(symbol), texts(asks), texts(bids)]]

    def diff(self, symbol, bids, asks):
        return [3, "obInc", [self.number(symbol), "bids" if bids else "asks", pair((bids or asks)[0])]]

    def trades(self, symbol, numbers):
        return [
            [3, "trade", [symbol, number, "100.1", "0.5", int(time.time()), "sell"]] for number in numbers
        ]

    def news(self, symbol):
        yield "ticker", [3, "tikers", [[symbol, 1_800_000_000, 95, 110, 90, 100.5, 7, 100]]]
        yield "candles", [3, "kline", [symbol, "1m", 1_800_000_000, 2, 4, 1, 3, 7, 2.5]]


class OpenwareLater(Openware):
    symbols = ("btceur", "etheur", "goneeur")

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.keys = {"revision": "later"}

    def snapshot(self, symbol):
        return [3, f"{symbol}.obs", super().snapshot(symbol)[2]]

    def diff(self, symbol, bids, asks):
        return [3, f"{symbol}.obi", super().diff(symbol, bids, asks)[2]]

    def trades(self, symbol, numbers):
        return [[3, "trade", [*frame[2], "21"]] for frame in super().trades(symbol, numbers)]

    def news(self, symbol):
        yield "ticker", [3, "tickers", [[symbol, 1_800_000_000, 90, 110, 95, 100.5, 700, 7, 100, "+5.79%"]]]
        yield "candles", [3, f"kline.1m.{symbol}", [1_800_000_000, 2, 4, 1, 3, 7, 2.5]]


class Peatio(Openware):
    """As Rango does, it caches a snapshot and replays the increments since, all before it acknowledges."""

    venue, path = "peatio", "/api/v2/ranger/public"
    book_stream = "ob-inc"
    has_listing = True
    keep_alive = "text"

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self._cache = {symbol: [self.whole(symbol)] for symbol in self.working}

    def answer(self, client, text):
        if text == "ping":
            self.pings += 1
            return self.send(client, "pong")
        request = json.loads(text)
        self.change_streams(
            client, request["streams"], {"subscribe": True, "unsubscribe": False}[request["event"]]
        )
        return self.send(client, {"success": {"message": f"{request['event']}d", "streams": client.streams}})

    def subscribe(self, client, channel, symbol, joining=True):
        super().subscribe(client, channel, symbol, joining)
        for frame in self._cache.get(symbol, ()) if channel == "book" and joining else ():
            self.send(client, frame)

    def change(self, symbol, bids, asks, lost=False):
        super().change(symbol, bids, asks, lost)
        cache = self._cache[symbol]
        cache[:] = [*cache, self.diff(symbol, bids, asks)] if len(cache) < 20 else [self.whole(symbol)]

    def rest(self, path, query):
        assert path == "/api/v2/peatio/public/markets"
        self.listings += query["page"] == "1"
        about = {"base_unit": "btc", "quote_unit": "usd", "price_precision": 1, "amount_precision": 3}
        start = (int(query["page"]) - 1) * int(query["limit"])
        return 200, [
            {"id": s, "state": self.statuses.get(s, "enabled"), **about}
            for s in self.listed[start:][: int(query["limit"])]
        ]

    def whole(self, symbol):
        bids, asks = (texts(side[:301]) for side in self.book(symbol))
        return {f"{symbol}.ob-snap": {"asks": asks, "bids": bids, "sequence": self.number(symbol)}}

    def snapshot(self, symbol):
        return None

    def diff(self, symbol, bids, asks):
        return {
            f"{symbol}.ob-inc": {
                "bids" if bids else "asks": pair((bids or asks)[0]),
                "sequence": self.number(symbol),
            }
        }

    def trades(self, symbol, numbers):
        fill = {"amount": "0.5", "date": int(time.time()), "price": "100.1", "taker_type": "sell"}
        return [{f"{symbol}.trades": {"trades": [{"tid": number, **fill} for number in numbers]}}]

    def news(self, symbol):
        figures = {"low": "90", "high": "110", "last": "100.5", "amount": "7", "volume": "700"}
        yield "ticker", {"global.tickers": {symbol: {**figures, "at": str(int(time.time()))}}}
        yield "candles", {f"{symbol}.kline-1m": [1_800_000_000, 2, 4, 1, 3, 7]}
