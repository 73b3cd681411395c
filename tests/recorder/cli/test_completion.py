"""Shell completion: what is offered, and what a real bash makes of it."""

import os
import shlex
import subprocess

import pytest

from support.commands import BOOKTAPE, booktape, booktape_process, wait_until

MARKETS = ["binance:BTCUSDT", "binance:ETHUSDT", "kraken:BTC/USD", "okx:A $B", "okx:NEW"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    names = [
        "binance/symbol=BTCUSDT",
        "binance/symbol=ETHUSDT",
        "binance/symbol=_",
        "kraken/symbol=BTC%2FUSD",
    ]
    for name in (*names, "okx/symbol=A%20%24B", "okx/symbol=%1B"):
        (tmp_path / f"tape/trades/venue={name}").mkdir(parents=True)
    (tmp_path / "other/book/venue=mtgox/symbol=BTCUSD").mkdir(parents=True)
    for name, status in (("new", '{"markets": [{"market": "okx:NEW"}]}'), ("crashed", "")):
        (tmp_path / f"tape/journal/{name}").mkdir(parents=True)
        (tmp_path / f"tape/journal/{name}/.status.json").write_text(status)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BOOKTAPE_DATA", "tape")


def offered(line):
    """The cursor is at |, or at the end."""
    typed, whole = f"booktape {line.partition('|')[0]}", f"booktape {line.replace('|', '')}"
    result = booktape("completion", "--complete", "fish", typed, whole, "")
    assert not result.stderr
    return [word for word in result.stdout.splitlines() if word != "plain"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("tra", ["trades"]),
        ("trades --un", ["--units"]),
        ("trades --units ", ["base", "quote"]),
        ("book ", MARKETS),
        ("export binance:BTCUSDT --start -1h binance:e", ["binance:ETHUSDT"]),
        ("ls --data other ", ["mtgox:BTCUSD"]),
        ("ls m| --data=other --data tape", ["mtgox:BTCUSD"]),
        ("ls --data s3://bucket ", []),
        ("ls --data ~no-such-user ", []),
        ("ls --data missing ", []),
        ("nonsense x", []),
        ("record coinb", ["coinbase:"]),
        ("init kraken:", ["kraken:BTC/USD"]),
        ("markets coinb", ["coinbase"]),
        ("import --venue=ok", ["--venue=okx"]),
        ("record --channels book,tr", ["book,trades"]),
        ("tail --tables tic", ["tickers"]),
        ("book --at y", ["yesterday"]),
        ("archive ", ["dir"]),
        ("record --config ", ["file"]),
    ],
)
def test_what_is_offered(line, expected):
    assert offered(line) == expected


def test_a_running_recorders_markets_are_offered_before_it_has_tables(rig, root):
    wait_until(lambda: offered(f"book --data {root} ") == ["oxfun:AAA", "oxfun:BBB"])


def test_arrow_is_not_loaded():
    line, env = "booktape record ", {"PYTHONPROFILEIMPORTTIME": "1"}
    result = booktape_process("completion", "--complete", "zsh", line, line, "", env=env)

    assert "binance:" in result.stdout.split() and "click" in result.stderr
    assert "pyarrow" not in result.stderr


def test_a_real_bash_completes_across_colons_and_quotes(tmp_path):
    typed = {
        "book binance:b\t": "book|binance:BTCUSDT",
        "record okx\tn\t": "record|okx:NEW",
        "ls 'kraken:\t okx:A\t": "ls|kraken:BTC/USD|okx:A $B",
        "ls --data=oth\t m\t": "ls|--data=other/|mtgox:BTCUSD",
    }
    (tmp_path / "rc").write_text(
        f"{booktape('completion', 'bash').stdout}\n"
        f'booktape() {{ if [[ $1 == completion ]]; then {shlex.join(BOOKTAPE)} "$@"; '
        'else local IFS="|"; echo "$*" >> ran; fi; }\n'
    )
    env = {**os.environ, "INPUTRC": os.devnull, "HISTFILE": os.devnull, "TERM": "dumb"}
    keys = "".join(f"booktape {line}\n" for line in typed).encode()
    # With -i, bash edits lines with readline even if they come from a pipe.
    command = ["bash", "--rcfile", "rc", "-i"]
    subprocess.run(command, input=keys, env=env, capture_output=True, start_new_session=True, timeout=150)

    assert (tmp_path / "ran").read_text().splitlines() == list(typed.values())
