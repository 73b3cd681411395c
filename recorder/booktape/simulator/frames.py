"""OX.FUN's messages, as the venue writes them."""

from zlib import crc32

from booktape.simulator.market import Fill, Levels, SimulatedMarket, Step
from booktape.venues.kit import dumps


def _book(table: str, symbol: str, number: int, bids: Levels, asks: Levels, millis: int) -> str:
    bid_text, ask_text = (
        "[" + ",".join(f"[{float(price)},{float(size)}]" for price, size in side) + "]"
        for side in (bids, asks)
    )
    checksum = crc32((ask_text + bid_text).encode())
    action = "increment" if table.endswith("diff") else "partial"
    return (
        f'{{"table":"{table}","data":{{"seqNum":{number},"asks":{ask_text},"bids":{bid_text},'
        f'"checksum":{checksum},"marketCode":{dumps(symbol)},"timestamp":"{millis}"}},"action":"{action}"}}'
    )


def snapshot(market: SimulatedMarket, millis: int, table: str = "depthUpdate") -> str:
    depth = int(table.removeprefix("depthL")) if table.startswith("depthL") else None
    bids, asks = market.book(depth)
    return _book(table, market.symbol, market.number, bids, asks, millis)


def diff(symbol: str, step: Step, millis: int) -> str:
    return _book("depthUpdate-diff", symbol, step.previous, step.bids, step.asks, millis)


def trade(symbol: str, fill: Fill, millis: int) -> str:
    fields = {
        "side": fill.side.upper(),
        "quantity": str(fill.size),
        "matchType": "TAKER",
        "price": str(fill.price),
        "tradeId": str(4 * 10**17 + fill.number),
    }
    return _table("trade", symbol, {**fields, "timestamp": str(millis)})


def quote(market: SimulatedMarket, millis: int) -> str:
    bid, ask = ([float(number) for number in side[0]] if side else [] for side in market.book(1))
    data = {"ask": ask, "checksum": 0, "marketCode": market.symbol, "bid": bid, "timestamp": str(millis)}
    return dumps({"table": "bestBidAsk", "data": data})


def ticker(symbol: str, fills: list[Fill], millis: int) -> str:
    first, high, low, last, quote_volume, volume = _summary(fills)
    fields = {"last": last, "open24h": first, "high24h": high, "low24h": low, "markPrice": last}
    volumes = {"volume24h": quote_volume, "currencyVolume24h": volume, "lastQty": str(fills[-1].size)}
    return _table("ticker", symbol, {**fields, **volumes, "timestamp": str(millis)})


def candle(table: str, symbol: str, fills: list[Fill], millis: int) -> str:
    period = 1000 * int(table.removeprefix("candles").removesuffix("s"))
    return _table(table, symbol, {"candle": [str(millis - millis % period), *_summary(fills)]})


def listing(markets: list[SimulatedMarket]) -> str:
    entries = [
        {
            "marketCode": market.symbol,
            "base": market.symbol.split("-")[0],
            "counter": "USDT" if market.symbol.endswith("-USDT") else "USD",
            "type": "SPOT" if market.symbol.endswith("-USDT") else "FUTURE",
            "tickSize": str(market.tick),
            "minSize": "0.001",
        }
        for market in markets
    ]
    return dumps({"success": True, "data": entries})


def _summary(fills: list[Fill]) -> list[str]:
    prices = [fill.price for fill in fills]
    volumes = sum(fill.price * fill.size for fill in fills), sum(fill.size for fill in fills)
    return [str(number) for number in (prices[0], max(prices), min(prices), prices[-1], *volumes)]


def _table(table: str, symbol: str, fields: dict[str, object]) -> str:
    return dumps({"table": table, "data": [{"marketCode": symbol, **fields}]})
