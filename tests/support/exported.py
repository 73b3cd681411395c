"""Helpers for the tests of exports."""

import json
from decimal import Decimal

from support.captures import BinanceScript
from support.commands import booktape


def export(root, markets, name, out, *options):
    """Returns the report."""
    markets = [markets] if isinstance(markets, str) else markets
    result = booktape("export", *markets, "--format", name, "--out", out, "--data", root, "--json", *options)
    return json.loads(result.stdout)


def sides(seen):
    """An oracle's book as two dicts, which are empty in a gap."""
    return ({}, {}) if seen is None else (dict(seen.bids), dict(seen.asks))


def last_trusted(oracle):
    return next(ts for ts in reversed(oracle.edges()) if oracle.trusts(ts))


def listed(script, tick="0.01", step="0.1", **fields):
    """Define the script's market."""
    filters = [{"filterType": "PRICE_FILTER", "tickSize": tick}, {"filterType": "LOT_SIZE", "stepSize": step}]
    symbol = {"symbol": script.symbol, "baseAsset": "BTC", "quoteAsset": "USDT", "filters": filters, **fields}
    script.http("http://127.0.0.1/api/v3/exchangeInfo", {"symbols": [symbol]})


def small_market(root, symbol="BTCUSDT", bid=100, **timing):
    """A book, a change and a trade. Returns the market."""
    script = BinanceScript(symbol, **timing)
    script.start(bids=[(bid, 1)], asks=[(Decimal(bid) + 1, 1)])
    script.trade(1, bid)
    script.diff(2, bids=[(bid, 2)])
    script.load(root)
    return script.market
