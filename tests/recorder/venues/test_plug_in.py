"""The plug-in of docs/how-to/add-a-venue.md, exactly as the page shows it, found through its entry point."""

import re

import pytest

from booktape.venues import kit
from support import naive
from support.commands import PROJECT, booktape
from support.plug_in import CODE, Acme
from support.recording import feed, recording, until, write_config

REFERENCE = (PROJECT / "docs/reference/venue-interface.md").read_text()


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
    rows = naive.intervals_however_late(root, "acme:BTC-USD", "trades")
    assert [row["missing_trades"] for row in rows] == [None, 2]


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


def names_in_tables(heading, column):
    section = REFERENCE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    cells = [line.split("|")[column] for line in section.splitlines() if line.startswith("|")]
    return sorted(re.findall(r"`(\w+)", "".join(cells)))


def test_the_reference_lists_exactly_what_a_plug_in_may_import():
    assert names_in_tables("What a venue may import", 2) == sorted(kit.__all__)


def test_the_reference_lists_every_member_of_venue():
    members = {name for name in (*vars(kit.Venue), *kit.Venue.__annotations__) if name[0] != "_"}

    assert names_in_tables("The members of `Venue`", 1) == sorted(members)
