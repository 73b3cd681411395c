import json
from decimal import Decimal

from support.stand_ins.base import StandIn, millis, texts
from support.stand_ins.past import HOUR, MINUTE

CHANNELS = {
    "obu": "book",
    "trades": "trades",
    "book_ticker": "quotes",
    "tickers": "ticker",
    "candlesticks": "candles",
    "public_liquidates": "liquidations",
}


def invalid(message):
    return 400, {"label": "INVALID_PARAM_VALUE", "message": message}


def rounded(value):
    """What futures send to a client that has not asked for decimals: whole sizes, as bare numbers."""
    if isinstance(value, list):
        return list(map(rounded, value))
    if not isinstance(value, dict):
        return value
    return {k: int(Decimal(v)) if k in ("size", "B", "A", "v") else rounded(v) for k, v in value.items()}


class GateSpot(StandIn):
    venue, path, family, symbol_key = "gate-spot", "/ws/v4/", "spot", "currency_pair"
    symbols = ("BTC_USDT", "ETH_USDT", "GONE_USDT")
    keep_alive = "text"
    forgets = ("trades",)
    trades_to_page_through = 1100

    def trade_id(self, number):
        return str(5_000_000_000 + 3 * number)

    def serves(self, client, symbol):
        return client.url.path == self.path

    def answer(self, client, text):
        request = json.loads(text)
        assert isinstance(request["time"], int)
        family, _, name = request["channel"].partition(".")
        assert family == self.family
        if name == "ping":
            self.pings += 1
            self.send(client, self.push("pong", None, event=""))
            return
        joining, payload = {"subscribe": True, "unsubscribe": False}[request["event"]], request["payload"]
        symbol, depth = payload[0].split(".")[1:] if name == "obu" else (payload[-1], "400")
        is_served, problem = symbol != self.refused and self.serves(client, symbol) and depth == "400", None
        if name != "obu" and not is_served:  # `obu` accepts whatever it is asked for.
            problem = f"unknown currency pair: {symbol}"
        elif name == "obu" and joining and ("book", symbol) in client.topics:
            problem = f"Alert sub {payload[0]}"
        answer = self.push(name, {"status": "fail" if problem else "success"}, request["event"])
        self.send(client, answer | ({"error": {"code": 2, "message": problem}} if problem else {}))
        if is_served and not problem:
            self.subscribe(client, CHANNELS[name], symbol, joining)

    def rest(self, path, query):
        api, _, name = path.rpartition("/")
        if name in ("currency_pairs", "contracts"):
            self.listings += api.endswith(("spot", "usdt"))
            return 200, [self.listed_as(symbol) for symbol in self.listed if self.api(symbol) == api]
        symbol = query[self.symbol_key]
        if symbol not in self.working or self.api(symbol) != api:
            return invalid("unknown market")
        first, last = int(query.get("from", 0)) * 1000, int(query["to"]) * 1000
        if name == "trades":
            if (limit := int(query.get("limit", 100))) > 1000:
                return invalid("limit")
            fills = [fill for fill in self.past.trades(symbol) if first <= fill.ms < last + 1000][::-1]
            return 200, [
                self.past_trade(symbol, fill) for fill in fills[self.skipped(query, limit) :][:limit]
            ]
        assert name == "candlesticks"
        period = {"1m": MINUTE, "5m": 5 * MINUTE, "1h": HOUR}[query["interval"]]
        if first < millis() - 10_000 * period:
            return invalid("Candlestick too long ago. Maximum 10000 points recently are allowed")
        if "limit" in query or last - first >= 1000 * period:
            return invalid("Candlestick range too broad")
        return 200, list(map(self.past_candle, self.past.candles(first, last, period)))

    def api(self, symbol):
        return "/api/v4/spot"

    def skipped(self, query, limit):
        return (int(query.get("page", 1)) - 1) * limit

    def listed_as(self, symbol):
        base, quote = symbol.split("_")
        about = {"id": symbol, "base": base, "quote": quote, "precision": 1, "amount_precision": 3}
        return about | {"trade_status": self.statuses.get(symbol, "tradable")}

    def past_candle(self, bar):
        row = bar.ms // 1000, bar.volume * 3, bar.close, bar.high, bar.low, bar.open, bar.volume, "true"
        return list(map(str, row))

    def past_trade(self, symbol, fill):
        return self.fill(symbol, fill) | {"id": self.trade_id(fill.number)}

    def fill(self, symbol, fill):
        times = {"create_time": fill.ms // 1000, "create_time_ms": f"{fill.ms}.2642"}
        terms = {"side": fill.side, "amount": str(fill.size), "price": str(fill.price)}
        return {"id": int(self.trade_id(fill.number)), **times, "currency_pair": symbol, **terms}

    def push(self, name, result, event="update"):
        times = {"time": millis() // 1000, "time_ms": millis()}
        return {**times, "channel": f"{self.family}.{name}", "event": event, "result": result}

    def number(self, symbol):
        """A diff stands for several changes."""
        return 5 * super().number(symbol)

    def _book(self, symbol, bids, asks, **more):
        sides = {name: texts(levels) for name, levels in (("b", bids), ("a", asks)) if levels}
        return self.push(
            "obu", {"t": millis(), "s": f"ob.{symbol}.400", "u": self.number(symbol), **more, **sides}
        )

    def snapshot(self, symbol):
        return self._book(symbol, *self.book(symbol), full=True)

    def diff(self, symbol, bids, asks):
        return self._book(symbol, bids, asks, U=self.number(symbol) - 4)

    def trades(self, symbol, numbers):
        return [self.push("trades", self.fill(symbol, self.past.fill(symbol, number))) for number in numbers]

    def quote(self, symbol):
        sides = {"b": "99", "B": "2", "a": "101", "A": "3"}
        return self.push("book_ticker", {"t": millis(), "u": self.number(symbol), "s": symbol, **sides})

    def candle(self, symbol, **volumes):
        prices = {"c": "3", "h": "4", "l": "1", "o": "2"}
        return {"t": "1800000000", **prices, "n": f"1m_{symbol}", **volumes, "w": False}

    def news(self, symbol):
        yield "quotes", self.quote(symbol)
        figures = {"currency_pair": symbol, "last": "100.5", "high_24h": "110", "base_volume": "7"}
        yield "ticker", self.push("tickers", figures)
        yield "candles", self.push("candlesticks", self.candle(symbol, v="20", a="7"))


class GateFutures(GateSpot):
    venue, path, family, symbol_key = "gate-futures", "/v4/ws", "futures", "contract"
    symbols = ("BTC_USDT", "ETH_USD", "GONE_USDT")
    channels = (*GateSpot.channels, "funding", "liquidations")

    def settle(self, symbol):
        return {"USDT": "usdt", "USD": "btc", "USD1": "usd1"}[symbol.split("_")[1]]

    def api(self, symbol):
        return f"/api/v4/futures/{self.settle(symbol)}"

    def serves(self, client, symbol):
        return client.url.path == f"{self.path}/{self.settle(symbol)}"

    def send(self, client, frame):
        super().send(client, frame if self._wants_decimals(client.request) else rounded(frame))

    def _route(self, client, request):
        self.rounds = not self._wants_decimals(request)
        return super()._route(client, request)

    def _wants_decimals(self, request):
        return request.headers.get("X-Gate-Size-Decimal") == "1"

    def rest(self, path, query):
        status, body = super().rest(path, query)
        return status, rounded(body) if self.rounds else body

    def skipped(self, query, limit):
        return int(query.get("offset", 0))

    def listed_as(self, symbol):
        kind, multiplier = ("inverse", "0") if self.settle(symbol) == "btc" else ("direct", "0.0001")
        about = {"name": symbol, "type": kind, "quanto_multiplier": multiplier, "order_price_round": "0.1"}
        return about | {"status": self.statuses.get(symbol, "trading"), "enable_decimal": True}

    def past_candle(self, bar):
        return {"t": bar.ms // 1000, **dict(zip("ohlcv", map(str, bar[1:]), strict=True)), "sum": "20"}

    def past_trade(self, symbol, fill):
        return self.fill(symbol, fill) | dict.fromkeys(
            ("create_time", "create_time_ms"), Decimal(fill.ms) / 1000
        )

    def fill(self, symbol, fill):
        times = {"create_time": fill.ms // 1000, "create_time_ms": fill.ms}
        terms = {"size": str(fill.size if fill.side == "buy" else -fill.size), "price": str(fill.price)}
        return {"id": int(self.trade_id(fill.number)), **times, "contract": symbol, **terms}

    def trades(self, symbol, numbers):
        return [
            self.push("trades", [self.fill(symbol, self.past.fill(symbol, number)) for number in numbers])
        ]

    def news(self, symbol):
        yield "quotes", self.quote(symbol)
        figures = {"contract": symbol, "last": "100.5", "high_24h": "110", "volume_24h": "7"}
        figures |= {"funding_rate": "0.0001", "funding_next_apply": 1_800_000_000}
        yield "ticker", self.push("tickers", [figures])
        yield "candles", self.push("candlesticks", [self.candle(symbol, v="7", a="20")])
        order = {"price": Decimal("95.0"), "size": "-3", "time_ms": millis(), "contract": symbol}
        yield "liquidations", self.push("public_liquidates", [order])
