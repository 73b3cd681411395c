"""The commented config that `booktape init` writes. Its choices and defaults are those of the code."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from booktape.config.reader import private_channels
from booktape.config.settings import Feed, Tuning
from booktape.runtime.units import format_size
from booktape.venues import get_venue
from booktape_book.times import SECOND
from booktape_storage.errors import UsageError
from booktape_storage.files.layout import DATA_VARIABLE, DEFAULT_SEGMENT

_COMMENT_COLUMN = 31


def starter_config(
    feeds: Sequence[Feed], root: Path | None, urls: Mapping[str, str | None], commands: Sequence[str]
) -> str:
    """`urls` are those that the user gave, by key. `commands` are what to run next."""
    lines = [
        "# A booktape config. To use a key that is commented out, remove its #.",
        "# Check the config, and then record:",
        *(f"#   {command}" for command in commands if command.isprintable()),
        "",
        "[storage]",
        _key("path", str(root or "data"), f"Without it: ${DATA_VARIABLE}, or else data.", root is not None),
        _key(
            "segment",
            f"{DEFAULT_SEGMENT // (60 * SECOND)}m",
            "Parquet appears this often. Durability does not depend on it.",
        ),
        "",
        "[recorder]",
        _key("name", "tokyo-1", "Stored in every row as `source`. The default is the host's name."),
        _key("min_free", format_size(Tuning.min_free), "The recorder is unhealthy with less free disk."),
        _key("backfill", True, "After a gap in trades or candles, fetch what is missing by REST."),
        "",
        "[health]",
        _key("port", 9478, "Serves /healthz, /status and /metrics on 127.0.0.1."),
    ]
    for feed in feeds:
        lines += ["", "[[feed]]", *_feed_lines(feed, urls)]
    return "\n".join(lines) + "\n"


def _feed_lines(feed: Feed, urls: Mapping[str, str | None]) -> Iterator[str]:
    venue, chosen = get_venue(feed.endpoint.venue), feed.selection
    listed = f"Globs work. `booktape markets {venue.id}` lists them." if venue.listing() else ""
    offered = dict.fromkeys((*venue.channels, *venue.private_channels))
    others = [name for name in offered if name not in chosen.channels]
    yield _key("venue", venue.id, "", True)
    yield _key("symbols", list(dict.fromkeys(feed.symbols)), listed, True)
    yield _key("channels", chosen.channels, _choices("Also", others), True)
    yield from (_key(key, url, "", True) for key, url in urls.items() if url)
    if venue.candle_periods:
        yield _key("candles", chosen.candles, _choices("Any of", venue.candle_periods))
    if len(venue.depths) > 1:
        yield _key("depth", max(venue.depths), _choices("Levels a side", sorted(venue.depths)))
    if "book" in venue.channels:
        yield _key("cross_check", True, "Compare the book with a second channel, if the venue has one.")
    for key, choices in venue.options.items():
        yield _key(key, choices[0], _choices("Or", choices[1:]))
    for part, variable in login_variables(feed).items():
        comment = f"For a login: the variable that holds the {part}."
        yield _key(f"api_{part}_env", variable, comment, bool(private_channels(feed)))


def login_variables(feed: Feed) -> dict[str, str]:
    """By the part of the login that each holds."""
    venue = get_venue(feed.endpoint.venue)
    return {part: re.sub(r"\W", "_", f"{venue.id}_{part}").upper() for part in venue.credentials}


def _choices(label: str, choices: Sequence[object]) -> str:
    return f"{label}: {', '.join(map(str, choices))}." if choices else ""


def _key(key: str, value: object, comment: str, is_set: bool = False) -> str:
    text = json.dumps(value, ensure_ascii=False)  # These values are written in TOML as in JSON.
    if text != text.encode(errors="replace").decode():
        raise UsageError(f"A config is UTF-8 text, so it cannot hold {value!r}. Type it again.")
    text = "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)
    line = f"{'' if is_set else '# '}{key} = {text}"
    return f"{line:{_COMMENT_COLUMN}}  # {comment}" if comment else line
