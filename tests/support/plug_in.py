"""The plug-in of docs/how-to/add-a-venue.md, a stand-in for its exchange, and its installation."""

import json
import re
import sys
import tomllib

import pytest

from booktape import venues
from support.commands import PROJECT
from support.stand_ins.base import StandIn, millis, texts

PAGE = (PROJECT / "docs/how-to/add-a-venue.md").read_text()
CODE, REGISTRATION = (
    re.search(f"```{language}\n(.*?)```", PAGE, re.DOTALL)[1] for language in ("python", "toml")
)


class Acme(StandIn):
    venue, symbols = "acme", ("BTC-USD", "GONE")

    def answer(self, client, text):
        request = json.loads(text)
        self.send(client, {"type": "ok"})
        for topic in request["topics"]:
            self.subscribe(client, *topic.split(":"), request["op"] == "join")

    def diff(self, symbol, bids, asks, kind="diff"):
        return {
            "type": kind,
            "symbol": symbol,
            "millis": millis(),
            "n": self.number(symbol),
            "bids": texts(bids),
            "asks": texts(asks),
        }

    def snapshot(self, symbol):
        return self.diff(symbol, *self.book(symbol), kind="snapshot")

    def trades(self, symbol, numbers):
        fill = {
            "type": "trade",
            "symbol": symbol,
            "millis": millis(),
            "side": "sell",
            "price": 100.1,
            "size": 0.5,
        }
        return [{**fill, "n": number} for number in numbers]


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays the package out as pip would."""

    def install(code):
        site = tmp_path / "site"
        (info := site / "booktape_acme-1.dist-info").mkdir(parents=True)
        [(group, entries)] = tomllib.loads(REGISTRATION)["project"]["entry-points"].items()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: booktape-acme\nVersion: 1\n")
        (info / "entry_points.txt").write_text(
            f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items())
        )
        (site / "booktape_acme.py").write_text(code)
        monkeypatch.syspath_prepend(site)

    yield install
    sys.modules.pop("booktape_acme", None)
    venues.get_venue.cache_clear()
