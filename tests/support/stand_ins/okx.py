import json

from support.stand_ins.base import StandIn, millis, texts
from support.stand_ins.past import DAY, HOUR, MINUTE

BARS = {"1m": MINUTE, "5m": 5 * MINUTE, "1H": HOUR, "1Dutc": DAY}


def error(status, code, message):
    return status, {"code": code, "msg": message, "data": []}


def terms(fill):
    return {
        "tradeId": str(fill.number),
        "px": str(fill.price),
        "sz": str(fill.size),
        "side": fill.side,
        "ts": str(fill.ms),
    }


class Okx(StandIn):
    venue, path = "okx", "/ws/v5"
    symbols = ("BTC-USDT-SWAP", "ETH-USDT-SWAP", "BTC-USD-SWAP")
    channels = (*StandIn.channels, "funding", "liquidations")
    numbers_trades = True
    keep_alive = "text"
    merges_fills = True
    trades_to_page_through = 450

    def answer(self, client, text):
        if text == "ping":
            self.pings += 1
            return self.send(client, "pong")
        request = json.loads(text)
        channels = {
            "/ws/v5/business": {"candle1m": "candles"},
            "/ws/v5/public": {
                "books": "book",
                "trades": "trades",
                "bbo-tbt": "quotes",
                "tickers": "ticker",
                "mark-price": "mark",
                "open-interest": "interest",
                "funding-rate": "funding",
                "liquidation-orders": "liquidations",
            },
        }[client.url.path]
        for arg in request["args"]:
            if "instId" in arg and arg["instId"] not in self.working:
                problem = f"Wrong URL or channel:{arg['channel']},instId:{arg['instId']} doesn't exist."
                self.send(client, {"event": "error", "code": "60018", "msg": problem})
                continue
            self.send(client, {"event": request["op"], "arg": arg, "connId": "a1"})
            for symbol in self.working if arg.get("instType") == "SWAP" else [arg["instId"]]:
                self.subscribe(client, channels[arg["channel"]], symbol, request["op"] == "subscribe")
        return None

    def rest(self, path, query):
        if path != "/api/v5/public/instruments":
            return self.past_of(path.removeprefix("/api/v5/"), query)
        self.listings += query["instType"] == "SWAP"
        contract = {"instType": "SWAP", "tickSz": "0.1", "ctVal": "0.01", "ctMult": "1"}
        listed = self.listed if query["instType"] == "SWAP" else []
        return 200, {
            "code": "0",
            "msg": "",
            "data": [{"instId": s, "state": self.statuses.get(s, "live"), **contract} for s in listed],
        }

    def past_of(self, path, query):
        """Newest first. Both bounds are exclusive, and of too many rows the newest come."""
        endpoints = {
            "market/history-trades": (self._past_trades, 100, "before", "after"),
            "market/history-candles": (self._past_candles, 300, "before", "after"),
            "public/funding-rate-history": (self._past_fundings, 400, "before", "after"),
            "rubik/stat/contracts/open-interest-history": (self._past_open_interests, 100, "begin", "end"),
        }
        rows_between, most, newer, older = endpoints[path]
        if query.get("instId") not in self.working:
            return error(200, "51001", "Instrument ID does not exist")
        if query.get("type") == "2" and "before" in query:
            return error(400, "51000", "Parameter before error")
        rows = rows_between(query, int(query.get(newer, 0)) + 1, int(query.get(older, 2**62)) - 1)
        return 200, {"code": "0", "msg": "", "data": rows[::-1][: min(int(query.get("limit", 100)), most)]}

    def _past_trades(self, query, first, last):
        key, oldest = {"1": "number", "2": "ms"}[query.get("type", "1")], millis() - 90 * DAY
        return [
            {"instId": query["instId"], **terms(fill), "source": "0"}
            for fill in self.past.trades(query["instId"])
            if first <= getattr(fill, key) <= last and fill.ms >= oldest
        ]

    def _past_candles(self, query, first, last):
        period, now = BARS[query.get("bar", "1m")], millis()
        return [
            [*map(str, bar), str(bar.volume / 100), str(bar.volume * 3), str(int(bar.ms + period <= now))]
            for bar in self.past.candles(max(first, min(last, now) - 301 * period), last, period)
        ]

    def _past_fundings(self, query, first, last):
        about = {"instId": query["instId"], "instType": "SWAP", "fundingRate": "0.00777"}
        rates = self.past.fundings(max(first, millis() - 90 * DAY), last)
        return [{**about, "realizedRate": f"{rate:f}", "fundingTime": str(ms)} for ms, rate in rates]

    def _past_open_interests(self, query, first, last):
        period = BARS[query.get("period", "5m")]
        figures = self.past.open_interests(max(first, millis() - 1440 * period + 1), last, period)
        return [[str(ms), str(size), str(size / 100), str(size * 3)] for ms, size in figures]

    def number(self, symbol):
        return super().number(symbol) * 7

    def push(self, channel, symbol, **fields):
        data = {"instId": symbol, "instType": "SWAP", "ts": str(millis()), **fields}
        return {"arg": {"channel": channel, "instId": symbol}, "data": [data]}

    def _depth(self, action, symbol, bids, asks, previous):
        levels = {"bids": texts(bids, "0", "1"), "asks": texts(asks, "0", "1")}
        numbers = {"checksum": 0, "seqId": self.number(symbol), "prevSeqId": previous}
        return {"action": action, **self.push("books", symbol, **levels, **numbers)}

    def snapshot(self, symbol):
        return self._depth("snapshot", symbol, *self.book(symbol), -1)

    def diff(self, symbol, bids, asks):
        return self._depth("update", symbol, bids, asks, self.number(symbol) - 7)

    def trades(self, symbol, numbers):
        return [self.merged(symbol, [number]) for number in numbers]

    def merged(self, symbol, numbers):
        """The fills of one order at one price come as one trade, under the last id."""
        fills = [self.past.fill(symbol, number) for number in numbers]
        whole = fills[-1]._replace(size=sum(fill.size for fill in fills))
        return self.push("trades", symbol, **terms(whole), count=str(len(fills)))

    def news(self, symbol):
        yield (
            "quotes",
            self.push("bbo-tbt", symbol, bids=[["99", "2", "0", "1"]], asks=[["101", "3", "0", "1"]]),
        )
        yield (
            "ticker",
            self.push("tickers", symbol, last="100.5", high24h="110", vol24h="7", volCcy24h="0.07"),
        )
        yield "funding", self.push("funding-rate", symbol, fundingRate="0.0001", fundingTime="1800000000000")
        row = ["1800000000000", "2", "4", "1", "3", "7", "0.07", "20", "0"]
        yield "candles", {"arg": {"channel": "candle1m", "instId": symbol}, "data": [row]}
        order = {"bkPx": "95", "sz": "3", "side": "sell", "posSide": "long", "ts": str(millis())}
        about = {"channel": "liquidation-orders", "instType": "SWAP"}
        yield "liquidations", {"arg": about, "data": [{"instId": symbol, "details": [order]}]}
