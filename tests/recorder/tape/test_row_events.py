"""The events that readers yield, and their stub. Run as a script, this writes the stub."""

import inspect
import pickle
import re
from decimal import Decimal
from pathlib import Path

import pytest

import booktape
from booktape.tape import row_events

STUB = Path(row_events.__file__).with_suffix(".pyi")
HEAD = """# Written by `make stubs` from booktape_book/channels.py. Do not edit.
from decimal import Decimal
from typing import Literal, TypeAlias

from msgspec import Struct
"""


def spelled(hint):
    text = re.sub(r"typing\.|decimal\.", "", hint.__name__ if isinstance(hint, type) else str(hint))
    return re.sub(r"Optional\[(.*)\]", r"\1 | None", text).replace("'", '"')


def stub():
    events, parts = row_events.EVENT_TYPES.values(), [HEAD]
    for event in (row_events.BaseEvent, *events):
        fields = "".join(
            f"    {name}: {spelled(hint)}\n" for name, hint in inspect.get_annotations(event).items()
        )
        parts.append(f"class {event.__name__}({event.__base__.__name__}, frozen=True):\n{fields}")
    union = " | ".join(event.__name__ for event in events)
    return "\n".join([*parts, f"RowEvent: TypeAlias = {union}\nEVENT_TYPES: dict[str, type[RowEvent]]\n"])


def test_the_stub_is_current():
    assert STUB.read_text() == stub(), "Run `make stubs`."


def test_an_event_is_a_frozen_value_that_can_go_to_another_process():
    trade = booktape.Trade("okx:BTC-USDT", 2, 1, "7", "buy", Decimal("1.5"), Decimal(3), "ordinary")

    assert {pickle.loads(pickle.dumps(trade))} == {trade}
    assert isinstance(trade, booktape.Event)
    with pytest.raises(AttributeError):
        trade.price = 0


if __name__ == "__main__":
    STUB.write_text(stub())
