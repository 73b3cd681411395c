"""How many order events a CPU-second takes, on 15 minutes of Bitstamp's live orders for BTC/USD."""

import json
import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import booktape
from booktape.venues import get_venue
from booktape.venues.kit import Context, OrderDiff, OrderSnapshot
from booktape_book.order_sync import OrderSync
from measure import BOOKTAPE, capture_lines, print_table, usage_of

CAPTURE, MARKET = "more/bitstamp/l3_btcusd_20260502_rebuilt", "bitstamp:btcusd"
MISSED = ("2002347646152704", "2002347642003458")
"""They left between the capture's snapshot and its first event."""


def mended_lines():
    """With a snapshot that the events join. As recorded, the capture rightly gives no book."""
    lines = capture_lines(CAPTURE)
    [reply] = (line for line in lines if line["kind"] == "http")
    snapshot = json.loads(reply["data"])
    snapshot["asks"] = [order for order in snapshot["asks"] if order[2] not in MISSED]
    snapshot["microtimestamp"] = str(int(json.loads(lines[0]["data"])["data"]["microtimestamp"]) + 1000)
    reply["data"] = json.dumps(snapshot)
    return lines


def decoded(lines):
    venue, context = get_venue("bitstamp"), Context({}, {})
    for line in lines:
        if line["kind"] == "http":
            yield from venue.decode_reply(line["url"], line["data"], context)
        else:
            yield from venue.decode(line["data"], context)


def keep_book(messages):
    sync, began = OrderSync(lambda book: 0), time.process_time()
    for message in messages:
        sync.on_diff(message) if type(message) is OrderDiff else sync.on_snapshot(message)
    assert sync.book is not None
    return time.process_time() - began


def import_all(capture, root):
    used = usage_of(*BOOKTAPE, "import", capture, "--venue", "bitstamp", "--data", root)
    assert len(booktape.open(root).trusted(MARKET)) == 1
    return used.cpu


def run():
    lines = mended_lines()
    messages = [event for event in decoded(lines) if isinstance(event, OrderDiff | OrderSnapshot)]
    with TemporaryDirectory() as name:
        (capture := Path(name, "orders.jsonl")).write_text("".join(json.dumps(line) + "\n" for line in lines))
        seconds = {
            "The book, with its checks": [keep_book(messages) for _ in range(3)],
            "`booktape import`: journal, `orders` and the derived `book`": [
                import_all(capture, Path(name, str(number))) for number in range(3)
            ],
        }
    rows = [[work, f"{len(messages) / statistics.median(each):,.0f}"] for work, each in seconds.items()]
    print_table(f"{len(messages):,} order events", ["Work", "Events per CPU-second"], rows)


if __name__ == "__main__":
    run()
