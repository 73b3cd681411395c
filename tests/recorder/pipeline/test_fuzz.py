"""Whatever a venue sends, the recording goes on, and its journal builds to the same tables again."""

import json
import os
import random
import shutil
import time
from decimal import Decimal

import pytest

from support import naive
from support.captures import SECOND, Script
from support.commands import booktape
from support.stand_ins import STAND_INS, Coinbase
from support.stand_ins.base import iso, render

SEED = int(os.environ.get("BOOKTAPE_FUZZ_SEED", 0))
ODD_VALUES = [
    *(
        None,
        True,
        -1,
        0,
        2**63,
        2**64,
        -(10**30),
        Decimal("1e-400"),
        Decimal("0.5"),
        [],
        {},
        [[]],
        [None, None],
    ),
    *(
        "",
        "12",
        "NaN",
        "-0",
        "1e999",
        "1e-999",
        "9" * 5000,
        "0." + "0" * 50,
        "1,5",
        "\x00",
        "\ud800",
        "../../x",
        "_",
    ),
    *({"1": "2", "3": "4"}, [["1", "2", "3", "4", "5"]], [["1", 2]], ["12", "34"], "2026-13-45T99:00:00Z"),
]


def sound_frames(server):
    """One round of everything that the venue sends."""
    symbol = server.working[0]
    frames = [server.snapshot(symbol)]
    for number in range(3 * ("book" in server.channels)):
        server.change(symbol, changed := [(server.book(symbol)[0][0][0], Decimal(number + 1))], [])
        frames += [server.diff(symbol, changed, []), *server.trades(symbol, [server.number(symbol)])]
    return [frame for frame in [*frames, *(frame for _, frame in server.news(symbol))] if frame]


def mutate(value, dice):
    """Change one thing, at any depth."""
    if not value or not isinstance(value, dict | list | tuple) or dice.random() < 0.05:
        return dice.choice(ODD_VALUES)
    changed = dict(value) if isinstance(value, dict) else list(value)
    place = dice.choice(list(changed) if isinstance(value, dict) else range(len(changed)))
    if dice.random() < 0.1:
        del changed[place]
    else:
        changed[place] = mutate(changed[place], dice)
    return changed


def stored(root):
    return {path.relative_to(root): path.read_bytes() for path in naive.files(root, "*")}


@pytest.mark.parametrize("kind", STAND_INS, ids=lambda kind: kind.__name__)
def test_no_frame_stops_an_import_or_a_build(root, tmp_path, kind):
    server, dice = kind(depth=3), random.Random(SEED)
    script = Script(kind.venue, time.time_ns() // (60 * SECOND) * 60 * SECOND, step=SECOND // 250)
    while len(script.lines) < 500:
        for frame in server.as_logged(sound_frames(server)):
            if kind is Coinbase:
                frame = {**frame, "sequence_num": len(script.lines), "timestamp": iso()}
            if isinstance(frame, str):
                frame = json.loads(frame[frame.index("{") :], parse_float=Decimal)
            script.ws(render(mutate(frame, dice) if dice.random() < 0.4 else frame))

    script.load(root, "--segment", "1s", "--log-level", "error")
    shutil.copytree(root / "journal", tmp_path / "again" / "journal")
    assert (
        booktape("build", "--data", tmp_path / "again", "--jobs", "1", "--log-level", "warning").stderr == ""
    )

    assert stored(tmp_path / "again") == stored(root)
    assert len(naive.rows(root, "messages")) > 50
    assert sorted(path.name for path in tmp_path.iterdir() if path.is_dir()) == ["again", "data"]
