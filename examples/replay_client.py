"""Keeps a book from a replay of `booktape serve`, and prints its best prices when they change.

It uses no booktape code, so it shows what a client in any language has to do.

Usage: python replay_client.py ws://HOST:PORT MARKET
"""

import json
import sys
from decimal import Decimal
from urllib.parse import urlencode

from websockets.sync.client import connect

server, market = sys.argv[1:]
url = f"{server}/replay?{urlencode({'market': market, 'tables': 'book'})}"

bids, asks, shown = {}, {}, None
with connect(url, max_size=None) as socket:  # A deep snapshot can exceed the default size limit.
    for event in map(json.loads, socket):
        if event["event"] == "gap" or event["kind"] == "snapshot":
            bids, asks = {}, {}
        for side, name in ((bids, "bids"), (asks, "asks")):
            for price, size in event.get(name, []):
                if Decimal(size):
                    side[Decimal(price)] = Decimal(size)
                else:
                    side.pop(Decimal(price), None)

        if event["event"] == "gap":
            line = f"unknown: {event['reason']}"
        elif event["partial"]:
            line = "unknown: partial"
        else:
            line = f"{max(bids, default=None)} / {min(asks, default=None)}"
        if line != shown:
            print(shown := line)
