"""Runs cryptofeed with its raw recording against a loopback address, in cryptofeed's own environment."""

import json
import sys
from collections import Counter
from pathlib import Path

from cryptofeed import FeedHandler
from cryptofeed.connection import RestEndpoint, WebsocketEndpoint
from cryptofeed.defines import L2_BOOK, TICKER
from cryptofeed.exchanges import Binance, BinanceFutures

venue, address, folder, *symbols = sys.argv[1:]
Exchange, suffix = {"binance": (Binance, ""), "binance-usdm": (BinanceFutures, "-PERP")}[venue]
books, quotes = {}, Counter()


class Loopback(Exchange):
    websocket_endpoints = (
        WebsocketEndpoint(f"wss://{address}", options={"compression": None, "proxy": None}),
    )
    rest_endpoints = (RestEndpoint(f"https://{address}", routes=Exchange.rest_endpoints[0].routes),)


async def on_book(book, received):
    books[book.symbol] = book


async def on_quote(quote, received):
    quotes[quote.symbol] += 1


handler = FeedHandler(config={"uvloop": True, "log": {"disabled": True}}, record=f"{folder}/raw.pcap")
names = [f"{symbol[:3]}-USDT{suffix}" for symbol in symbols]
handler.add_feed(
    Loopback(symbols=names, channels=[L2_BOOK, TICKER], callbacks={L2_BOOK: on_book, TICKER: on_quote})
)
handler.run()
ends = [
    [
        quotes[name],
        *({str(p): str(s) for p, s in side.to_dict().items()} for side in (book.book.bids, book.book.asks)),
    ]
    for name, book in books.items()
]
Path(folder, "ends.json").write_text(json.dumps(ends))
