"""Replays a real capture against nautilus_trader, and samples it against hftbacktest.

Each side starts from its own files, which booktape exports, and all must produce the same numbers.
The capture's trades are left out for all. Imports and numba's compilation are not timed.
"""

import gc
import json
import statistics
import subprocess
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

import booktape
from booktape_book.times import MILLISECOND
from measure import BOOKTAPE, FUTURES, VENUES, capture_lines, interleave, median_ratio, print_table

MARKET = "binance-usdm:BTCUSDT"
EVERY, DEPTH = 100 * MILLISECOND, 20
TICK, LOT = 0.1, 0.001
# The range of prices that hftbacktest's quicker book keeps. It ignores the rest.
PRICES = 55_000, 68_000


def prepare(folder):
    def command(*words):
        subprocess.run(
            [*BOOKTAPE, *map(str, words), "--data", folder / "data"], check=True, capture_output=True
        )

    lines = (line for line in capture_lines(FUTURES) if "@trade" not in line["data"])
    (folder / "capture.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    command("import", folder / "capture.jsonl", "--venue", VENUES[FUTURES])
    command("export", MARKET, "--format", "nautilus", "--out", folder / "catalog")
    command("export", MARKET, "--format", "hftbacktest", "--out", folder / "book.npz")


def replay_booktape(folder):
    touch = []
    for event in booktape.open(folder / "data").replay(MARKET, tables="book"):
        if isinstance(event, booktape.BookUpdate):
            touch.append((event.book.bids[0][0], event.book.asks[0][0]))
    return touch


def replay_nautilus(folder):
    from nautilus_trader.model.book import OrderBook
    from nautilus_trader.model.enums import BookType, RecordFlag
    from nautilus_trader.persistence.catalog import ParquetDataCatalog

    deltas = ParquetDataCatalog(folder / "catalog").order_book_deltas()
    book, touch, last = OrderBook(deltas[0].instrument_id, BookType.L2_MBP), [], int(RecordFlag.F_LAST)
    for delta in deltas:
        book.apply_delta(delta)
        if delta.flags & last:
            touch.append((book.best_bid_price(), book.best_ask_price()))
    return touch


def sample_booktape(folder):
    return booktape.open(folder / "data").snapshots(MARKET, every="100ms", depth=DEPTH, partial=True)


def step(backtest, first, levels):
    """Fills `levels` by sample, rank, side and (price, size). numba compiles it."""
    backtest.elapse(1)
    for sample in range(len(levels)):
        backtest.elapse(first + sample * EVERY - backtest.current_timestamp)
        depth = backtest.depth(0)
        for side in range(2):
            tick, rank = depth.best_ask_tick if side else depth.best_bid_tick, 0
            while rank < DEPTH and PRICES[0] < tick * TICK < PRICES[1]:
                size = depth.ask_qty_at_tick(tick) if side else depth.bid_qty_at_tick(tick)
                if size > 0:
                    levels[sample, rank, side, 0], levels[sample, rank, side, 1] = tick * TICK, size
                    rank += 1
                tick += 1 if side else -1


def sample_hftbacktest(folder, make_backtest, compiled_step, first, count):
    from hftbacktest import BacktestAsset

    asset = BacktestAsset().data([str(folder / "book.npz")]).linear_asset(1.0).tick_size(TICK).lot_size(LOT)
    asset = asset.constant_order_latency(1, 1).risk_adverse_queue_model().no_partial_fill_exchange()
    backtest = make_backtest([asset.roi_lb(PRICES[0]).roi_ub(PRICES[1])])
    levels = np.zeros((count, DEPTH, 2, 2))
    compiled_step(backtest, first, levels)
    backtest.close()
    return levels


def cpu_seconds(work):
    gc.collect()
    began = time.process_time()
    work()
    return time.process_time() - began


def compare_replay(folder, rounds):
    contenders = {
        "booktape": partial(replay_booktape, folder),
        "nautilus_trader": partial(replay_nautilus, folder),
    }
    ours, theirs = (contender() for contender in contenders.values())
    assert ours == [(bid.as_decimal(), ask.as_decimal()) for bid, ask in theirs if bid is not None]
    return interleave({name: partial(cpu_seconds, work) for name, work in contenders.items()}, rounds)


def compare_snapshots(folder, rounds):
    import hftbacktest
    import numba

    table = sample_booktape(folder)
    ours = np.array([column.cast("float64").to_numpy() for column in table.columns[6:-1]]).T
    # The export moves our clock, which in this capture is behind the venue's.
    shift = (
        np.load(folder / "book.npz")["data"]["local_ts"].min()
        - next(booktape.open(folder / "data").replay(MARKET, tables="book")).ts_recv
    )
    contenders, compiled = {"booktape": partial(sample_booktape, folder)}, numba.njit(step)
    for name, backtest in (
        ("hftbacktest, whole book", hftbacktest.HashMapMarketDepthBacktest),
        ("hftbacktest, a preset price range", hftbacktest.ROIVectorMarketDepthBacktest),
    ):
        first = table["ts"][0].value + shift
        contenders[name] = partial(sample_hftbacktest, folder, backtest, compiled, first, len(table))
        np.testing.assert_allclose(contenders[name]().reshape(ours.shape), ours, rtol=1e-12)
    return interleave({name: partial(cpu_seconds, work) for name, work in contenders.items()}, rounds)


def run(rounds=9):
    rows = []
    with TemporaryDirectory() as temporary:
        prepare(folder := Path(temporary))
        kinds = booktape.open(folder / "data").read("book", MARKET, columns=["kind"])["kind"].to_pylist()
        updates = kinds.count("snapshot") + kinds.count("delta")
        for work, compare, target in (
            ("`replay`, reading the best prices", compare_replay, 1.5),
            (f"`snapshots` at 100 ms, top {DEPTH}", compare_snapshots, 1.25),
        ):
            rates = {
                name: [updates / cpu / 1e6 for cpu in cpus] for name, cpus in compare(folder, rounds).items()
            }
            ours = rates.pop("booktape")
            for peer, theirs in rates.items():
                figures = (
                    f"{figure:.2f}"
                    for figure in (*map(statistics.median, (ours, theirs)), median_ratio(ours, theirs))
                )
                rows.append([work, peer, *figures, target])
    title = f"Reading {updates:,} real level updates, in millions per CPU-second"
    print_table(title, ["Work", "Peer", "booktape", "Peer's", "Ratio", "Target"], rows)


@click.command(help=__doc__)
@click.option("--rounds", type=click.IntRange(1), default=9)
def main(rounds):
    run(rounds)


if __name__ == "__main__":
    main()
