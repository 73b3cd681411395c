"""Every market that has a book can be recorded, and a glob says what it left out."""

import json

import pytest

from booktape.venues import get_venue
from booktape.venues.kit import Context
from support.commands import booktape
from support.recording import feed, hurry, recording, until, write_config
from support.serving import in_background
from support.stand_ins import BybitLinear, Kraken, Okx

CASES = {
    # The statuses of the markets that are to be recorded, and of those that a glob leaves out.
    Kraken: (
        {
            "A/USD": "limit_only",
            "B/USD": "post_only",
            "C/USD": "reduce_only",
            "D/USD": "cancel_only",
            "AAPLx/USD": "online",
        },
        {"E/USD": "maintenance", "F/USD": "delisted"},
    ),
    Okx: ({"A-USDT-SWAP": "post_only"}, {"B-USDT-SWAP": "suspend", "C-USDT-SWAP": "something new"}),
    BybitLinear: ({"AUSDT": "Trading", "BUSDT": "PreLaunch", "CUSDT": "PreLaunch"}, {}),
}


def stand_in(kind, monkeypatch):
    hurry(monkeypatch, kind.venue, rest_weight=1000)
    taken, left_out = CASES[kind]
    server = kind([*taken, *left_out, "NOT/LISTED"])
    server.listed.pop()
    server.statuses = taken | left_out
    return server


@pytest.mark.parametrize("by_name", [False, True], ids=["glob", "names"])
@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)
async def test_a_market_with_a_book_is_recorded(root, monkeypatch, logged, kind, by_name):
    taken, left_out = CASES[kind]
    async with stand_in(kind, monkeypatch).running() as server:
        config = write_config(
            root, feed(server, *(taken if by_name else "*"), channels=["book"], **server.keys)
        )
        async with recording(config) as recorder:
            markets = await until(lambda: list(recorder.resources.pipeline.markets()))
            await until(lambda: all(market.is_trusted("book") for market in markets))

    assert {market.name for market in markets} == {f"{kind.venue}:{symbol}" for symbol in taken}
    reported = {line["symbols"]: line["status"] for line in logged if line["event"] == "left out of a glob"}
    assert reported == ({} if by_name else left_out)


def test_doctor_says_what_a_glob_left_out_and_passes_a_halted_market(root, monkeypatch, logged):
    server = stand_in(Okx, monkeypatch)
    server.suspend("B-USDT-SWAP", "suspend")
    with in_background(server.running()):
        config = write_config(root, feed(server, "*", "B-USDT-SWAP", channels=["book"]), min_free="1MB")
        report = json.loads(booktape("doctor", "--config", config, "--duration", 1, "--json").stdout)

    warnings = [check["detail"] for check in report["checks"] if check["result"] == "warning"]
    assert "Left out, because okx lists them as 'something new': C-USDT-SWAP." in warnings
    assert "halted by okx: B-USDT-SWAP (suspend)" in warnings


@pytest.mark.parametrize(
    ("phase", "status"), [("CallAuction", "preopen"), ("ContinuousTrading", "prelaunch")]
)
def test_a_bybit_contract_before_its_launch_opens_after_its_auction(phase, status):
    server = BybitLinear(("AUSDT", "BUSDT"))
    server.statuses = {"AUSDT": "PreLaunch"}
    _, reply = server.rest(
        path := "/v5/market/instruments-info", {"category": "linear", "status": "PreLaunch"}
    )
    reply["result"]["list"][0]["preListingInfo"] = {"curAuctionPhase": phase}

    [instrument] = get_venue("bybit-linear").decode_reply(path, json.dumps(reply), Context({}, {}))

    assert instrument.status == status
