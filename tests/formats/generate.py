"""Writes the current format's missing fixtures: `PYTHONPATH=tests python tests/formats/generate.py`."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from booktape_storage.journal.blocks import JOURNAL_FORMAT, encode_block, read_blocks
from support.batches import add_candles, add_trades, add_unavailable
from support.captures import MIDNIGHT, SECOND, BinanceScript
from support.commands import booktape


def traffic():
    """Rows for every table, a segment boundary at midnight, and a gap."""
    script = BinanceScript(venue="binance-usdm", start=MIDNIGHT - 5 * SECOND, step=SECOND)
    filters = [{"filterType": "PRICE_FILTER", "tickSize": "0.1"}]
    script.http(
        "http://127.0.0.1/fapi/v1/exchangeInfo", {"symbols": [{"symbol": "BTCUSDT", "filters": filters}]}
    )
    script.start([("100.1", 1), (99, 2)], [(101, 3)])
    script.trade(1, "100.1", "0.5")
    script.quote(2, ("100.1", "0.5"), (101, 3))
    script.diff(2, bids=[("100.1", "0.5")])
    script.diff(4)
    script.snapshot(4, [(98, 1)], [("102.00000000000001", "0.0000000001")])
    script.trade(1, "100.1", "0.5")
    script.trade(3, 102, 1)
    order = {"s": "BTCUSDT", "S": "SELL", "p": "95", "q": "3", "z": "3", "ap": "96", "T": script.millis}
    for name, fields in {
        "24hrTicker": {"c": "102", "o": "95", "h": "110", "l": "90", "v": "7", "q": "700"},
        "kline": {"k": {"t": MIDNIGHT // 10**6, "i": "1m", **dict.fromkeys("ohlcv", "102"), "x": False}},
        "markPriceUpdate": {"p": "100", "r": "0.0001", "T": script.millis},
        "forceOrder": {"o": order},
        "news": {},
    }.items():
        script.ws({"e": name, "E": script.millis, "s": "BTCUSDT", **fields})
    return script


def write_live_and_archive(scratch):
    traffic().load(scratch / "live")
    booktape("archive", scratch / "live", scratch / "archive")


def write_packed(scratch):
    """An import's journal is too small to gain from packing, so each record gets a block, as if live."""
    traffic().load(imported := scratch / ".imported")
    live = scratch / ".live"
    for path in shutil.copytree(imported / "journal", live / "journal").glob("*/*.journal"):
        state, first, *rest = read_blocks(path)
        assert state.is_state
        records = [record for block in (first, *rest) for record in block.records()]
        path.write_bytes(path.read_bytes()[: first.offset] + b"".join(encode_block([r]) for r in records))
    booktape("build", "--data", live)
    booktape("archive", live, scratch / "archive", "--journal")


def write_backfill(scratch):
    """Replies across midnight, rows from a file, and a range that the venue does not have."""
    add_trades(live := scratch / "live", MIDNIGHT - 2 * SECOND, MIDNIGHT + 2 * SECOND)
    add_candles(live, MIDNIGHT - 120 * SECOND, MIDNIGHT)
    add_unavailable(live, MIDNIGHT - 9 * SECOND, MIDNIGHT - 2 * SECOND)


if __name__ == "__main__":
    writers = {"": write_live_and_archive, "-packed": write_packed, "-backfill": write_backfill}
    for suffix, write in writers.items():
        if (fixture := Path(__file__).with_name(f"v{JOURNAL_FORMAT}{suffix}")).exists():
            continue
        with TemporaryDirectory() as scratch:
            write(Path(scratch))
            for manifest in Path(scratch).glob("archive/manifests/*/*.json"):
                manifest.write_text(manifest.read_text().replace(scratch, "/data"))
            shutil.copytree(scratch, fixture, ignore=shutil.ignore_patterns(".*", "*.jsonl"))
