"""Makes a `Config` of a TOML file, of markets named on the command line, or of a call's keywords."""

import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from booktape.config.addresses import proxy_for, vet_proxy, vet_url
from booktape.config.settings import (
    Config,
    Endpoint,
    Feed,
    Shard,
    Tuning,
    parse_segment_length,
)
from booktape.config.toml_table import TomlTable, read_text
from booktape.runtime.logs import keep_secret
from booktape.runtime.units import parse_duration, parse_size
from booktape.venues import get_venue, venue_ids
from booktape.venues.kit import Credentials, Selection, Venue
from booktape_book.channels import channel_name
from booktape_book.markets import split_market
from booktape_book.times import SECOND
from booktape_storage.errors import UsageError
from booktape_storage.files.layout import DEFAULT_SEGMENT, default_root, local_path, require_local

_SECRET_KEYS = ("api_key_env", "api_key_file", "api_secret_env", "api_secret_file")
_FEED_KEYS = (
    "venue",
    "symbols",
    "channels",
    "candles",
    "depth",
    "cross_check",
    "ws_url",
    "rest_url",
    "proxy",
)
_SIZE_KEYS = ("max_frame", "max_queue", "min_free")
_TUNING_KEYS = [field.name for field in dataclasses.fields(Tuning)]
_STORAGE_KEYS = ("path", "segment")
_RECORDER_KEYS = ("name", "shard", "backfill", *_TUNING_KEYS)
_HEALTH_KEYS = ("listen", "port", "allow_hosts")
_GENERAL_KEYWORDS = ("data", "health", *_STORAGE_KEYS, *_RECORDER_KEYS, *_HEALTH_KEYS)


def load_config(path: Path) -> Config:
    return _read(TomlTable.load(path))


def config_for_markets(markets: Sequence[str], settings: Mapping[str, Any]) -> Config:
    """`settings` are feed keys that apply to all the markets."""
    return Config(default_root(), DEFAULT_SEGMENT, tuple(map(_feed, _market_tables(markets, settings))))


def planned_feeds(markets: Sequence[str], settings: Mapping[str, Any]) -> list[Feed]:
    """Those of `config_for_markets`, for a config that is yet to be written: a login may be missing."""
    return [_planned_feed(table) for table in _market_tables(markets, settings)]


def _market_tables(markets: Sequence[str], settings: Mapping[str, Any]) -> list[TomlTable]:
    given = {key: value for key, value in settings.items() if value is not None}
    return [TomlTable(feed | given, "The command line") for feed in _by_venue(markets, "--config")]


def config_for_keywords(markets: object, keywords: Mapping[str, object]) -> Config:
    """For `booktape.record`, whose keywords are the keys of all sections. They override the file `config`."""
    given = {key: _as_toml(value) for key, value in keywords.items() if value is not None}
    call = TomlTable(given, "booktape.record")
    named = TomlTable({"markets": _as_toml(markets)}, call.source).texts("markets") or ()
    feeds, file = _by_venue(named, "config="), call.get("config", str)
    if "venue" in given:
        feeds.append({"venue": given["venue"]})
    options = [key for feed in feeds for key in get_venue(str(feed["venue"])).options]
    known = {"config", "log_level", *_GENERAL_KEYWORDS, *_FEED_KEYS, *_SECRET_KEYS, *options}
    for key in ("api_key", "api_secret"):
        if key in given:
            raise call.error(key, f"Secrets do not belong in code. Use {key}_env or {key}_file.")
    call.allow(known)
    if [bool(named), file is not None, "venue" in given or "symbols" in given].count(True) != 1:
        raise call.error(None, 'Name either markets, like "binance:BTCUSDT", or a file with config=.')
    for short, keys in (("data", ("path",)), ("health", ("listen", "port"))):
        if short in given and (twice := [key for key in keys if key in given]):
            raise call.error(short, f"Give either {short} or {twice[0]}, not both.")
    for_feeds = {key: value for key, value in given.items() if key not in ("config", *_GENERAL_KEYWORDS)}
    if file is None:
        tables = [TomlTable(feed | for_feeds, call.source) for feed in feeds or [{}]]
        config = Config(default_root(), DEFAULT_SEGMENT, tuple(map(_feed, tables)))
    elif for_feeds:
        raise call.error(min(for_feeds), "With config=, set it in the file's [[feed]].")
    else:
        config = load_config(local_path(file))
    config = _with_settings(config, call, call, call)
    return dataclasses.replace(
        config,
        root=require_local(_folder(call, "data") or config.root),
        health=call.parsed("health", parse_address) or config.health,
    )


def _as_toml(value: object) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}s"
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return value


def _by_venue(markets: Sequence[str], file_option: str) -> list[dict[str, Any]]:
    """The venue and symbols of a feed for each venue."""
    symbols: dict[str, list[str]] = {}
    for market in markets:
        venue, symbol = split_market(market)
        if not symbol:
            raise UsageError(
                f"Write a market as venue:SYMBOL, like binance:BTCUSDT, not {market!r}. "
                + (
                    f"For a config file, use {file_option}."
                    if market.endswith(".toml")
                    else f"Venues: {', '.join(venue_ids())}."
                )
            )
        symbols.setdefault(get_venue(venue).id, []).append(symbol)
    return [{"venue": venue, "symbols": names} for venue, names in symbols.items()]


def parse_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", text, re.ASCII) or text.startswith("import-"):
        raise UsageError(
            f"{text!r} cannot name a recorder. Use letters, digits and . _ -, and do not start with import-."
        )
    return text


def parse_shard(text: str) -> Shard:
    match = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise UsageError(f'{text!r} is not a shard. Write it like "2/8": the second of eight.')
    return Shard(int(match[1]), int(match[2]))


def parse_address(text: str) -> tuple[str, int]:
    """A bare port means loopback."""
    host, _, port = text.strip().rpartition(":")
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535 or not host.isprintable():
        raise UsageError(f'{text!r} is not an address. Write a port, like 9100, or "HOST:PORT".')
    return host.strip("[]") or "127.0.0.1", int(port)


def _read(top: TomlTable) -> Config:
    top.allow(("storage", "recorder", "health", "feed"))
    storage, recorder, health = top.section("storage"), top.section("recorder"), top.section("health")
    storage.allow(_STORAGE_KEYS)
    recorder.allow(_RECORDER_KEYS)
    health.allow(_HEALTH_KEYS)
    feeds = tuple(map(_feed, top.sections("feed")))
    if not feeds:
        raise top.error(None, "There is nothing to record. Add a [[feed]] with a venue and symbols.")
    return _with_settings(Config(default_root(), DEFAULT_SEGMENT, feeds), storage, recorder, health)


def _with_settings(config: Config, storage: TomlTable, recorder: TomlTable, health: TomlTable) -> Config:
    tuning: dict[str, Any] = {
        key: recorder.parsed(
            key, parse_size if key in _SIZE_KEYS else lambda text: parse_duration(text) / SECOND
        )
        for key in _TUNING_KEYS
        if key in recorder.values
    }
    return Config(
        root=_folder(storage, "path") or config.root,
        segment_length=storage.parsed("segment", parse_segment_length) or config.segment_length,
        feeds=config.feeds,
        name=recorder.parsed("name", parse_name) or config.name,
        shard=recorder.parsed("shard", parse_shard) or config.shard,
        tuning=dataclasses.replace(config.tuning, **tuning),
        health=health.parsed("listen", parse_address)
        or health.parsed("port", parse_address)
        or config.health,
        health_hosts=_host_names(health) or config.health_hosts,
        backfill=config.backfill if (backfill := recorder.get("backfill", bool)) is None else backfill,
    )


def _folder(table: TomlTable, key: str) -> Path | None:
    if (path := table.get(key, str)) is None:
        return None
    if not path.strip():
        raise table.error(key, "It is empty. Name a folder, or leave the key out to use the default.")
    if "://" in path:
        raise table.error(key, "The recorder writes to a local folder; `booktape archive` moves days to S3.")
    with table.blame(key):
        return local_path(path)


def _host_names(health: TomlTable) -> tuple[str, ...]:
    names = health.texts("allow_hosts") or ()
    for name in names:
        if not re.fullmatch(r"[\w.-]+", name):
            raise health.error(
                "allow_hosts", f'{name!r} is not a host name. Write it like "tape.example.com", with no port.'
            )
    return names


def private_channels(feed: Feed) -> set[str]:
    """Those of its channels that need a login."""
    return set(feed.selection.channels) & set(get_venue(feed.endpoint.venue).private_channels)


def _feed(table: TomlTable) -> Feed:
    feed = _planned_feed(table)
    if feed.endpoint.credentials is None and (private := private_channels(feed)):
        raise table.error("channels", f"{min(private)!r} needs a login. Set api_key_env or api_key_file.")
    return feed


def _planned_feed(table: TomlTable) -> Feed:
    venue = table.parsed("venue", get_venue)
    for key in ("api_key", "api_secret"):
        if key in table.values:
            raise table.error(key, f"Secrets do not belong in a config file. Use {key}_env or {key}_file.")
    table.allow((*_FEED_KEYS, *_SECRET_KEYS, *(venue.options if venue else ())))
    if venue is None:
        raise table.error(None, f"It needs a venue: one of {', '.join(venue_ids())}.")
    symbols = table.texts("symbols")
    if symbols is None:
        raise table.error(None, 'It needs symbols, like symbols = ["BTCUSDT", "ETH*"].')
    ws_url = _url(table, "ws_url", partial(vet_url, schemes=("ws", "wss"))) or venue.ws_url
    rest_url = _url(table, "rest_url", partial(vet_url, schemes=("http", "https"))) or venue.rest_url
    endpoint = Endpoint(
        venue.id,
        ws_url,
        (rest_url or _http_origin(ws_url)).rstrip("/"),
        _credentials(table, venue),
        _url(table, "proxy", vet_proxy),
    )
    if not endpoint.ws_url:
        raise table.error(None, f"{venue.id} is run by many exchanges. Name yours with ws_url (--ws-url).")
    for url in (endpoint.ws_url, endpoint.rest_url):
        proxy_for(endpoint, url)  # Vets the environment's, before anything depends on it.
    selection = dataclasses.replace(_selection(table, venue), ws_url=ws_url)
    return Feed(endpoint, symbols, selection, table.place("symbols"))


def _selection(table: TomlTable, venue: Venue) -> Selection:
    def choose(key: str, given: Iterable[str], valid: Sequence[str], what: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(table.choose(key, typed, valid, what) for typed in given))

    offers = (*venue.channels, *venue.private_channels)
    named = (
        name if typed not in offers and (name := channel_name(typed.lower())) in offers else typed
        for typed in table.texts("channels") or ()
    )
    channels = choose("channels", named, offers, f"a channel of {venue.id}")
    candles = choose(
        "candles", table.texts("candles") or (), venue.candle_periods, f"a candle period of {venue.id}"
    )
    depth = table.get("depth", int)
    if depth is not None and depth not in venue.depths:
        offered = f"Choose from: {', '.join(map(str, venue.depths))}." if venue.depths else "Leave depth out."
        raise table.error("depth", f"{venue.id} offers no depth of {depth}. {offered}")
    return Selection(
        channels or tuple(channel for channel in venue.default_channels if channel in venue.channels),
        candles or (("1m",) if "1m" in venue.candle_periods else venue.candle_periods[:1]),
        depth,
        bool(table.get("cross_check", bool)),
        {
            key: table.choose(key, table.get(key, str) or choices[0], choices, f"a {key} of {venue.id}")
            for key, choices in venue.options.items()
        },
    )


def _url(table: TomlTable, key: str, vet: Callable[[str], object]) -> str | None:
    url = table.get(key, str)
    if url is None:
        return None
    with table.blame(key):
        vet(url.strip())
    return url.strip()


def _http_origin(ws_url: str) -> str:
    """An exchange that runs a venue's software serves REST from the socket's host."""
    parts = urlsplit(ws_url)
    return f"{parts.scheme.replace('ws', 'http')}://{parts.netloc}"


def _credentials(table: TomlTable, venue: Venue) -> Credentials | None:
    given = {part: value for part in ("key", "secret") if (value := _secret(table, f"api_{part}"))}
    if not given:
        return None
    if not venue.credentials:
        raise table.error(None, f"{venue.id} is recorded without a login. Remove the api_ keys.")
    for part in venue.credentials:
        if part not in given:
            raise table.error(None, f"A login to {venue.id} also needs api_{part}_env or api_{part}_file.")
    return Credentials(given["key"], given.get("secret", ""))


def _secret(table: TomlTable, name: str) -> str | None:
    variable, file = table.get(f"{name}_env", str), table.get(f"{name}_file", str)
    if variable is not None and file is not None:
        raise table.error(f"{name}_file", f"Give either {name}_env or {name}_file, not both.")
    if variable is not None:
        value = os.environ.get(variable, "").strip()
        if not value:
            # A secret pasted here by mistake must not be repeated.
            shown = f" {variable}" if re.fullmatch(r"[A-Z][A-Z0-9_]*", variable) else " that it names"
            raise table.error(f"{name}_env", f"The environment variable{shown} is not set.")
        if value != value.encode(errors="replace").decode():
            raise table.error(f"{name}_env", "The variable's value is not UTF-8 text. Set it again.")
    elif file is not None:
        with table.blame(f"{name}_file"):
            value = read_text(local_path(os.path.expandvars(file))).strip()
        if not value:
            raise table.error(f"{name}_file", f"{file} is empty.")
    else:
        return None
    keep_secret([value])
    return value
