"""Book frames that arrive damaged."""

from decimal import Decimal

import pytest

from support import naive
from support.captures import SECOND, Script
from support.stand_ins import BybitLinear, Coinbase, Kraken, Okx, OpenwareLater, OxFun, Peatio
from support.stand_ins.base import render
from support.stories import story


@pytest.mark.parametrize("kind", [BybitLinear, Coinbase, Kraken, Okx, OpenwareLater, OxFun, Peatio])
@pytest.mark.parametrize(
    "damage", [lambda text: text[:-9], lambda text: text.replace("4.77125", "4.7x")], ids=["cut", "garbled"]
)
def test_a_damaged_book_frame_ends_trust(root, kind, damage):
    server, script = kind(), Script(kind.venue, 1_790_000_000 * SECOND)
    symbol, numbers = server.working[0], iter(range(9))

    def text(frame):
        envelope = (
            {"sequence_num": next(numbers), "timestamp": "2026-09-21T14:13:20Z"} if kind is Coinbase else None
        )
        return render({**frame, **envelope} if envelope else frame)

    script.ws(text(server.snapshot(symbol) or server.whole(symbol)))
    for size, spoil in ((Decimal("4.125"), str), (Decimal("4.77125"), damage), (Decimal(3), str)):
        server.change(symbol, changed := [(server.book(symbol)[0][0][0], size)], [])
        script.ws(spoil(text(server.diff(symbol, changed, []))))

    script.load(root)

    assert [kind for kind, _ in story(root, f"{kind.venue}:{symbol}")] == ["snapshot", "delta", "invalid"]
    assert [row["reason"] for row in naive.rows(root, "messages")] == ["undecodable"]
