"""Measures the time and peak memory of each export format, in one process, on a generated busy day."""

import tempfile
from importlib.util import find_spec
from pathlib import Path

import click
import orjson

import booktape
from booktape.runtime.units import format_size
from booktape_book.times import DAY, MILLISECOND
from busy_day import MARKET, START, UPDATES, busy_day
from measure import BOOKTAPE, print_table, usage_of

MAX_MEGABYTES = 500
JOURNALED_HOURS = 2
"""The busy day has no journal and no trades. For `capture` and `bars`, its start is imported with both."""

_HOUR = DAY // 24
_FORMATS = {
    "hftbacktest": ["book.npz"],
    "nautilus": ["catalog"],
    "tardis": ["book.csv.gz"],
    "snapshots": ["snapshots.parquet", "--every", "100ms", "--depth", 20],
    "bars": ["bars.parquet", "--every", "1s"],
    "capture": ["frames.jsonl.gz"],
}


def _lines(root, end):
    """Binance's traffic for the busy day's book, with a trade at the best bid after each change."""
    symbol = MARKET.partition(":")[2]
    for event in booktape.open(root).replay(MARKET, end=end, tables="book"):
        ts, number = event.ts_recv, event.book.seq + 1
        header = {"E": ts // MILLISECOND, "T": ts // MILLISECOND, "s": symbol}
        levels = {"b": event.bid_changes, "a": event.ask_changes} if number > 1 else {"b": [], "a": []}
        diff = {"e": "depthUpdate", **header, "U": number, "u": number, "pu": number - 1, **levels}
        yield {"t": ts, "kind": "ws", "data": diff}
        if number == 1:
            book = {"lastUpdateId": 1, **header, "bids": list(event.book.bids), "asks": list(event.book.asks)}
            yield {
                "t": ts,
                "kind": "http",
                "url": f"http://127.0.0.1/fapi/v1/depth?symbol={symbol}",
                "data": book,
            }
        trade = {"e": "trade", **header, "t": number, "p": event.book.bids[0][0], "q": "0.01", "m": True}
        yield {"t": ts + MILLISECOND, "kind": "ws", "data": trade}


def journaled(root, hours, folder):
    with (capture := folder / "busy.jsonl").open("wb") as file:
        for line in _lines(root, START + hours * _HOUR):
            line["data"] = orjson.dumps(line["data"], default=str).decode()
            file.write(orjson.dumps(line) + b"\n")
    usage_of(*BOOKTAPE, "import", capture, "--venue", MARKET.partition(":")[0], "--data", folder / "data")
    capture.unlink()
    return folder / "data"


def _measure(name, root, hours):
    out, *options = _FORMATS[name]
    with tempfile.TemporaryDirectory() as folder:
        where = "--data", root, "--out", Path(folder, out), "--end", START + hours * _HOUR
        used = usage_of(*BOOKTAPE, "export", MARKET, "--format", name, *where, *options, "--jobs", 1)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    rate = "" if name == "bars" else f"{UPDATES * hours / 24 / used.cpu / 1e6:.2f}M"
    title = " ".join(map(str, [name, *options]))
    memory = f"{used.megabytes:.0f} MB"
    return [f"`{title}`", hours, f"{used.cpu:.0f}", rate, format_size(size), memory, f"{MAX_MEGABYTES} MB"]


def run(hours=24, formats=tuple(_FORMATS)):
    root, rows, imported = busy_day(), [], None
    with tempfile.TemporaryDirectory() as folder:
        for name in formats:
            if name in ("bars", "capture"):
                imported = imported or journaled(root, min(hours, JOURNALED_HOURS), Path(folder))
                rows.append(_measure(name, imported, min(hours, JOURNALED_HOURS)))
            elif name != "nautilus" or find_spec("nautilus_trader"):
                rows.append(_measure(name, root, hours))
    heads = ["Format", "Hours", "CPU-seconds", "Updates a CPU-second", "Size", "Peak memory", "Target"]
    print_table("Exporting 1,000 level updates a second", heads, rows)


@click.command(help=__doc__)
@click.option("--hours", type=click.IntRange(1, 24), default=24, help="How much of the day to export.")
@click.option("--format", "formats", type=click.Choice(list(_FORMATS)), multiple=True, help="Default: all.")
def main(hours, formats):
    run(hours, formats or tuple(_FORMATS))


if __name__ == "__main__":
    main()
