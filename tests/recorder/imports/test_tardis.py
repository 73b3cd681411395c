"""Tardis CSV files of each type, against a naive reading of their rows."""

import csv
import random
from decimal import Decimal

import pytest

from support import naive
from support.captures import shared
from support.commands import booktape
from support.naive import NaiveBook

START = 1_740_000_000_000_000
L2 = "is_snapshot,side,price,amount"
PRINTS = "id,side,price,amount"
QUOTES = "ask_amount,ask_price,bid_price,bid_amount"
TOP_2 = ",".join(
    f"{side}[{i}].{part}" for i in (0, 1) for side in ("asks", "bids") for part in ("price", "amount")
)
OPENING = [(0, "true,bid,50,1"), (0, "true,ask,51,1"), (0, "true,ask,53,1")]
MARKET = "binance-usdm:AAAUSDT"


def write(path, columns, rows, exchange="binance-futures"):
    """A row is its second, its own cells, and perhaps a symbol."""
    lines = [f"exchange,symbol,timestamp,local_timestamp,{columns}"]
    for second, cells, *symbol in rows:
        ts = START + second * 1_000_000
        lines.append(f"{exchange},{symbol[0] if symbol else 'AAAUSDT'},{ts - 7},{ts},{cells}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    return path


def load(root, *arguments, venue="binance-usdm", code=0):
    return booktape("import", *arguments, "--venue", venue, "--data", root, code=code).output


def books(root, market=MARKET):
    return [step.book and step.book.copy() for step in naive.steps(root, market) if step.kind != "checkpoint"]


def values(root, table, *columns, market=None):
    return [tuple(row[name] for name in columns) for row in naive.rows(root, table, market)]


def sample(root, name):
    """Imports a real file, and returns its rows and what the command said."""
    with (path := shared(f"formats/samples/tardis/{name}.csv")).open() as file:
        rows = list(csv.DictReader(file))
    return rows, load(root, path, venue=rows[0]["exchange"].replace("binance-futures", "binance-usdm"))


def number(text, kind=Decimal):
    return kind(text) if text else None


def times(row):
    return int(row["local_timestamp"]) * 1000, int(row["timestamp"]) * 1000


@pytest.mark.parametrize("depth", [5, 25])
def test_real_snapshots_are_stored_as_the_changes_between_them(root, depth):
    rows, _ = sample(root, f"binance-futures_book_snapshot_{depth}_BTCUSDT")

    def side(row, name):
        return [(row[f"{name}[{i}].price"], row[f"{name}[{i}].amount"]) for i in range(depth)]

    market = "binance-usdm:BTCUSDT"
    assert books(root, market) == [*(NaiveBook(side(r, "bids"), side(r, "asks")) for r in rows), None]
    assert values(root, "book", "kind").count(("snapshot",)) == 2 * depth
    assert {row["depth"] for row in naive.intervals(root, market)} == {depth}


def test_real_files_of_exchanges_without_a_decoder(root):
    trades, _ = sample(root, "bitmex_trades_XBTUSD")
    quotes, _ = sample(root, "huobi-dm-swap_quotes_BTC-USD")
    levels, _ = sample(root, "deribit_incremental_book_L2_BTC-PERPETUAL")

    assert values(root, "trades", "ts_recv", "ts_event", "trade_id", "side", "price", "size") == [
        (*times(r), r["id"], r["side"], Decimal(r["price"]), Decimal(r["amount"])) for r in trades
    ]
    assert values(
        root, "quotes", "ts_recv", "ts_event", "ask_size", "ask_price", "bid_price", "bid_size"
    ) == [(*times(r), *(Decimal(r[name]) for name in QUOTES.split(","))) for r in quotes]
    sides = ([(r["price"], r["amount"]) for r in levels if r["side"] == side] for side in ("bid", "ask"))
    assert books(root, "deribit:BTC-PERPETUAL")[-2] == NaiveBook(*sides)


def test_a_derivative_ticker_fills_three_tables(root):
    rows, said = sample(root, "derivative_ticker_1")

    assert values(root, "tickers", "ts_recv", "ts_event", "last", "mark_price", "index_price") == [
        (*times(r), Decimal(r["last_price"]), float(r["mark_price"]), float(r["index_price"])) for r in rows
    ]
    assert values(root, "funding", "kind", "rate", "ts_funding") == [
        ("estimate", float(r["funding_rate"]), int(r["funding_timestamp"]) * 1000) for r in rows
    ]
    assert values(root, "open_interest", "open_interest") == [(float(r["open_interest"]),) for r in rows]
    assert "predicted_funding_rate" in said


def test_an_options_chain_gives_options_quotes_and_tickers(root):
    rows, said = sample(root, "options_chain")

    for symbol in {row["symbol"] for row in rows}:
        ours, market = [row for row in rows if row["symbol"] == symbol], f"deribit:{symbol}"
        assert values(root, "quotes", "bid_price", "bid_size", "ask_price", "ask_size", market=market) == [
            tuple(
                number(r[f"{side}_price"] and r[f"{side}_{part}"])
                for side in ("bid", "ask")
                for part in ("price", "amount")
            )
            for r in ours
        ]
        assert values(root, "tickers", "last", "mark_price", "open_interest", market=market) == [
            (Decimal(r["last_price"]), float(r["mark_price"]), number(r["open_interest"], float))
            for r in ours
        ]
        figures = "bid_iv ask_iv mark_iv mark_price underlying_price delta gamma vega theta rho".split()  # noqa: SIM905
        terms = "underlying", "type", "strike", "ts_expiry", "underlying_index"
        assert values(root, "options", *terms, *figures, market=market) == [
            (
                *(symbol[:3], r["type"], Decimal(r["strike_price"]), int(r["expiration"]) * 1000),
                r["underlying_index"],
                *(number(r[name], float) for name in figures),
            )
            for r in ours
        ]
    assert "No table holds" not in said


@pytest.mark.parametrize(
    ("name", "trade_id", "table"),
    [
        ("binance-futures_liquidations_2025-02-19_TRADEUSDT.csv", "", "liquidations"),
        ("liquidations/2025/02/19/AAAUSDT.csv", "7", "liquidations"),
        ("liquidations/my trades.csv", "", "trades"),
        ("day.csv", "7", "trades"),
    ],
)
def test_the_name_tells_liquidations_from_trades(root, tmp_path, name, trade_id, table):
    load(root, write(tmp_path / name, PRINTS, [(0, f"{trade_id},sell,47.2,300")]))

    assert values(root, table, "side", "price", "size") == [("sell", Decimal("47.2"), 300)]
    assert not naive.files(root, "trades" if table == "liquidations" else "liquidations")


@pytest.mark.parametrize(("venue", "trade_id"), [("binance-usdm", ""), ("bitmex", "")])
def test_what_may_be_either_is_refused(root, tmp_path, venue, trade_id):
    path = write(tmp_path / "day.csv", PRINTS, [(0, f"{trade_id},sell,1,1")], venue)

    assert '"liquidations" in its name' in load(root, path, "--skip-broken", venue=venue, code=1)


def test_symbols_are_spelled_as_in_a_recording_and_zeros_are_an_empty_side(root, tmp_path):
    rows = [(0, "1,51,,", "XBT/USD"), (1, "1,51,0,0.0", "xbt/usd")]
    load(root, write(tmp_path / "a.csv", QUOTES, rows, "kraken"), venue="kraken")

    stored = values(root, "quotes", "bid_price", "bid_size", "ask_price", market="kraken:BTC/USD")
    assert stored == [(None, None, 51)] * 2


def test_bybits_inverse_and_linear_markets_go_to_their_own_venues(root, tmp_path):
    rows = [(0, "1,51,50,1", symbol) for symbol in ("BTCUSD", "BTCUSDH25", "BTCUSDT", "BTCPERP")]
    inverse, both = (write(tmp_path / f"{n}.csv", QUOTES, rows[:n], "bybit") for n in (2, 4))

    assert "Use --venue bybit-inverse" in load(root, inverse, venue="bybit-linear", code=1)
    assert "again with --venue bybit-inverse" in load(root, both, venue="bybit-linear")
    load(root, both, venue="bybit-inverse")

    assert {(path.parts[-4][12:], path.parts[-3][7:]) for path in naive.files(root, "quotes")} == {
        ("inverse", "BTCUSD"),
        ("inverse", "BTCUSDH25"),
        ("linear", "BTCUSDT"),
        ("linear", "BTCPERP"),
    }


@pytest.mark.parametrize(
    ("fault", "cure", "reason"),
    [("bid,52,2", "bid,52,0", "crossed-book"), ("bid,49,0.123456789012", "bid,49.0,0", "unstorable-number")],
)
def test_a_book_returns_unchecked_once_its_own_rows_have_put_it_right(root, tmp_path, fault, cure, reason):
    deltas = [fault, "bid,48,1", cure, "ask,53,0"]
    rows = [*OPENING, *((second, f"false,{cells}") for second, cells in enumerate(deltas, 1))]

    said = load(root, write(tmp_path / "a.csv", L2, rows))

    bids, asks = [(50, 1), (48, 1)], [(51, 1), (53, 1)]
    assert books(root) == [
        NaiveBook(bids[:1], asks),
        None,
        NaiveBook(bids, asks),
        NaiveBook(bids, asks[:1]),
        None,
    ]
    assert naive.end_reasons(root, MARKET) == [reason, "end-of-import"]
    assert {row["checks"] for row in naive.intervals(root, MARKET)} == {"none"}
    assert "has a gap" in said and "no snapshot" not in said


@pytest.mark.parametrize("loss", [(2, "false,bid,x,1"), (86_400, "false,bid,47,1")], ids=["line", "day"])
def test_a_crossed_book_stays_lost_if_rows_may_be_missing(root, tmp_path, loss):
    later = [
        (loss[0] + 1, "false,bid,46,1"),
        (loss[0] + 2, "false,bid,52,0"),
        (loss[0] + 3, "false,bid,45,1"),
    ]
    load(
        root, write(tmp_path / "a.csv", L2, [*OPENING, (1, "false,bid,52,1"), loss, *later]), "--skip-broken"
    )

    assert books(root)[-1] is None and sum(book is not None for book in books(root)) <= 1
    assert all(
        row["ts_end"] <= START * 1000 + 1
        for row in naive.intervals(root, MARKET)
        if row["ts_start"] < row["ts_end"]
    )


def test_float_noise_is_removed_aloud_and_its_line_is_kept(root, tmp_path):
    said = load(root, write(tmp_path / "a.csv", L2, [*OPENING, (1, "false,bid,49,0.30000000000000004")]))

    assert books(root)[1].bids[49] == Decimal("0.3") and "noise" in said
    [(reason, text)] = values(root, "messages", "reason", "text")
    assert reason == "float-noise" and text.endswith(",49,0.30000000000000004")


def test_grouped_snapshots_have_a_book_exactly_where_a_row_is_sound(root, tmp_path):
    generator, rows, expected = random.Random(1), [], {"A": [], "B": []}
    for second in range(200):
        symbol, sizes = generator.choice("AB"), generator.choices(["1", "2", "1e-11"], [20, 20, 1], k=4)
        bids = list(
            zip(
                sorted(generator.sample(range(1, 7), generator.randrange(3)), reverse=True),
                sizes,
                strict=False,
            )
        )
        asks = list(zip(sorted(generator.sample(range(5, 11), 2)), sizes[2:], strict=True))
        levels = (side[i] if i < len(side) else ("", "") for i in (0, 1) for side in (asks, bids))
        rows.append((second, ",".join(str(cell) for level in levels for cell in level), symbol))
        is_sound = not (bids and bids[0][0] >= asks[0][0]) and "1e-11" not in rows[-1][1]
        expected[symbol].append(
            ((START + second * 10**6) * 1000, NaiveBook(bids, asks) if is_sound else None)
        )

    load(root, write(tmp_path / "a.csv", TOP_2, rows))

    for symbol, wanted in expected.items():
        steps = [
            (step.ts, step.book and step.book.copy()) for step in naive.steps(root, f"binance-usdm:{symbol}")
        ]
        for ts, book in wanted:
            assert next((ours for at, ours in reversed(steps) if at <= ts), None) == book


def test_a_silence_in_snapshots_is_a_gap_since_they_show_no_outage(root, tmp_path):
    load(root, write(tmp_path / "a.csv", TOP_2, [(0, "51,1,50,1,,,,"), (400, "51,2,50,1,,,,")]))

    assert naive.end_reasons(root, MARKET) == ["stall", "end-of-import"]


def test_two_kinds_of_book_of_one_market_are_not_mixed(root, tmp_path):
    whole = write(tmp_path / "a.csv", L2, [*OPENING, (2, "false,bid,40,1")])
    top = write(tmp_path / "b.csv", TOP_2, [(1, "51,1,50,1,53,1,,")])

    assert "both hold the book of AAAUSDT" in load(root, whole, top, code=1)
    load(root, whole)
    assert "overlaps" in load(root, top, code=1)


def test_diffs_are_not_applied_to_the_best_levels_of_the_file_before(root, tmp_path):
    top = write(tmp_path / "a.csv", TOP_2, [(0, "51,1,50,1,53,1,49,1")])
    whole = write(tmp_path / "b.csv", L2, [(1, "false,bid,50,0"), (2, "true,bid,48,1")])

    load(root, top, whole)

    assert books(root)[1:] == [None, NaiveBook([(48, 1)]), None]


def test_an_exchange_without_a_decoder_is_stored_like_any_other(root, tmp_path):
    rows = [*OPENING, (1, "false,bid,49,1"), (1000, "false,bid,48,1")]
    path, market = write(tmp_path / "a.csv", L2, rows, "bitmex"), "bitmex:AAAUSDT"
    assert "Use --venue bitmex." in load(root, path, venue="bitmax", code=1)
    load(root, path, venue="bitmex")
    expected = books(root, market)

    booktape("build", "--data", root, "--out", tmp_path / "built")
    booktape("merge", root, tmp_path / "built", "--out", tmp_path / "merged")
    booktape("export", market, "--format", "capture", "--data", root, "--out", tmp_path / "a.jsonl")
    assert "Unknown venue" in load(tmp_path / "again", tmp_path / "a.jsonl", venue="bitmax", code=2)
    booktape("archive", root, tmp_path / "archived")
    booktape(
        "slice",
        "--start",
        START * 1000,
        "--end",
        (START + 2 * 10**9) * 1000,
        "--data",
        root,
        "--out",
        tmp_path / "sliced",
    )
    load(tmp_path / "again", tmp_path / "a.jsonl", venue="bitmex")

    assert len(expected) == 4
    for folder in ("built", "merged", "again", "archived", "sliced"):
        assert books(tmp_path / folder, market) == expected
    booktape("verify", "--data", root)
    assert "bitmex" in booktape("backfill", market, "--data", root, code=2).output
