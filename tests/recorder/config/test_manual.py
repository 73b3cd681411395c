"""The example configs load, and the manual agrees with the code."""

import dataclasses
import re

import pytest

from booktape.config.reader import load_config
from booktape.config.settings import Tuning
from booktape.config.toml_table import TomlTable
from booktape.live.rest import MAX_REPLY_BYTES
from booktape.venues import get_venue, venue_ids
from booktape.web.server import MAX_CLIENTS
from booktape_book.diff_buffer import MAX_BUFFERED_LEVELS
from booktape_book.markets import MAX_SYMBOL_PATH
from booktape_book.order_book import MAX_LEVELS
from support.commands import PROJECT
from support.recording import write_config

MANUAL = (PROJECT / "docs/reference/configuration.md").read_text()
FEED = {"venue": "binance", "symbols": ["BTCUSDT"]}


def rows(section):
    text = MANUAL.partition(f"## {section}\n")[2].partition("\n## ")[0]
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


@pytest.mark.parametrize("name", ["binance", "oxfun", "production"])
def test_examples_load_also_with_their_suggestions_switched_on(name, tmp_path, monkeypatch):
    path = PROJECT / f"config/{name}.toml"
    assert load_config(path).feeds
    for variable in ("OXFUN_KEY", "OXFUN_SECRET"):
        monkeypatch.setenv(variable, "a-login-for-the-example")
    # The last feed of production.toml is of a venue without logins.
    text = re.sub(r"(?m)^# (?!api_\w+_file)(\w+ = )", r"\1", path.read_text())
    (tmp_path / "all.toml").write_text(text)
    assert len(load_config(tmp_path / "all.toml").feeds) == len(load_config(path).feeds)


def test_the_manual_has_every_key_and_no_other(root, monkeypatch):
    accepted = {}
    monkeypatch.setattr(TomlTable, "allow", lambda table, keys: accepted.update({table.title: set(keys)}))
    load_config(write_config(root, FEED))
    accepted["[[feed]]"] = accepted.pop("[[feed]] 1").union(*(get_venue(v).options for v in venue_ids()))
    assert accepted.pop("") == {title.strip("[]") for title in accepted}
    for title, keys in accepted.items():
        assert {key for row in rows(f"`{title}`") for key in quoted(row[0])} == keys


def test_the_manual_has_each_venues_choices():
    told = {
        (venue, quoted(row[0])[0]): tuple(quoted(row[2]))
        for row in rows("`[[feed]]`")
        for venue in set(quoted(row[1])) & set(venue_ids())
    }
    assert told == {(v, key): choices for v in venue_ids() for key, choices in get_venue(v).options.items()}


def test_the_manuals_defaults_and_limits_are_the_codes(root):
    told = {row[0].strip("`"): row[1].strip('`"') for row in rows("`[recorder]`")}
    defaults = {field.name: told[field.name] for field in dataclasses.fields(Tuning)}
    assert load_config(write_config(root, FEED, **defaults)).tuning == Tuning()
    limits = {row[1] for row in rows("Limits")}
    assert {
        f"{MAX_REPLY_BYTES // 10**6} MB",
        f"{MAX_LEVELS:,} levels a side",
        f"{MAX_BUFFERED_LEVELS:,} levels a market",
        f"{MAX_SYMBOL_PATH} bytes, percent-encoded",
        f"{MAX_CLIENTS} at once",
    } <= limits
