"""The plug-in of docs/how-to/add-a-venue.md, exactly as the page shows it, found through its entry point."""

import json
import re
import sys
import tomllib

import pytest

from booktape import venues
from support import naive
from support.commands import PROJECT, booktape
from support.recording import feed, recording, until, write_config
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


async def test_the_plug_in_records_and_heals_a_gap(root, install):
    install(CODE)
    async with Acme().running() as server, recording(write_config(root, feed(server, "btc-usd"))) as recorder:
        await until(lambda: server.subscribers("trades", "BTC-USD"))
        server.step()
        server.trade("BTC-USD", 1)
        server.trade("BTC-USD", 4)
        server.lose_a_book_message("BTC-USD")
        await until(
            lambda: (
                recorder.resources.pipeline.market("acme:BTC-USD").sync.position == server.number("BTC-USD")
            )
        )

    history = server.history["BTC-USD"]
    assert [step.book and step.book.copy() for step in naive.steps(root, "acme:BTC-USD")] == [
        *history[:2],
        None,
        history[-1],
        None,
    ]
    assert naive.end_reasons(root, "acme:BTC-USD") == ["sequence-gap", "shutdown"]
    assert [row["missing_trades"] for row in naive.intervals(root, "acme:BTC-USD", "trades")] == [None, 2]


@pytest.mark.parametrize(
    ("right", "wrong", "advice"),
    [
        ("import json", "import not_installed", "cannot be loaded: ModuleNotFoundError"),
        ("def decode", "def decoder", "cannot be loaded: TypeError"),
        ('id = "acme"', 'id = "other"', "whose id is 'acme'"),
        ("    channels = ", "    streams = ", "must set channels"),
    ],
)
def test_a_broken_plug_in_is_named_with_its_fault(install, right, wrong, advice):
    install(CODE.replace(right, wrong))

    assert advice in booktape("markets", "acme", code=1).stderr


def test_the_page_lists_exactly_what_a_plug_in_may_import():
    table = PAGE.partition("## What a plug-in may import")[2].partition("\n## ")[0].partition("|")[2]

    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(venues.__all__)
