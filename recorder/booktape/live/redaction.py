"""Keeps logins and tokens out of the journal, should the venue echo them, without changing market data."""

import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from urllib.parse import quote

import msgspec

from booktape.config.settings import Endpoint
from booktape.runtime.logs import REDACTED, keep_secret_for_now
from booktape.venues import get_venue
from booktape.venues.kit import Context, Decoded, Refused
from booktape.venues.kit.venue import Signal
from booktape_book.events import Message

_JSON_STRING = r'"(?:[^"\\]|\\.)*"'
_WORD = r"(?:(?<!\w)(?<!\d\.)|(?<=\\[nrt])){}(?!\w|\.\d)"
"""Not a piece of a longer word or number."""
_SHORTEST_DISTINCTIVE = 8
_MAX_MARKED = 256
"""Every frame is searched for each, and a venue may sign every request anew."""

_Decode = Callable[[str, Context], Decoded]


class Redactor:
    """Knows its endpoint's key and secret, and what the venue marked in the frames of one socket."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._venue_id = endpoint.venue
        login = endpoint.credentials
        self._login = [secret for secret in (login.key, login.secret) if secret] if login else []
        self._marked: list[str] = []
        self._spell_out()

    def sent(self, text: str) -> str:
        """Learn the secrets of a frame that is about to be sent, and return the frame without them."""
        found = get_venue(self._venue_id).secrets_in(text)
        marked = [secret for secret in ([found] if isinstance(found, str) else found) if secret]
        if not marked:
            return text
        if any(secret not in self._marked for secret in marked):
            self._marked = [*(s for s in self._marked[-_MAX_MARKED:] if s not in marked), *marked]
            self._spell_out()
            keep_secret_for_now(_spellings(marked))
        return self._without_tokens(self._hide(text, _spellings(marked)))

    def binary(self, message: bytes) -> bytes:
        return self.opaque(message.decode("latin-1")).encode("latin-1")

    def frame(self, text: str) -> str:
        for secret in self._all:
            if secret in text:
                return self._redact_frame(text)
        return text

    def reply(self, url: str, text: str) -> str:
        if not any(secret in text for secret in self._distinctive):
            return text
        decode = partial(get_venue(self._venue_id).decode_reply, url)
        return self._if_same_meaning(decode, text, self._hide(text, self._distinctive))

    def opaque(self, text: str) -> str:
        """For what no decoder reads."""
        for secret in self._distinctive:
            text = text.replace(secret, REDACTED)
        return text

    def _spell_out(self) -> None:
        secrets = [*self._login, *self._marked]
        self.has_secrets = bool(secrets)
        self._all = _spellings(secrets)
        self._distinctive = _spellings(list(filter(_is_distinctive, secrets)))
        self._tokens = _spellings(list(filter(_is_distinctive, self._marked)))

    def _without_tokens(self, text: str) -> str:
        """Whatever it does to the frame: unlike a key that a user typed, a token is never also a symbol."""
        text = self._hide(text, self._tokens)
        for token in self._tokens:  # One that spans several JSON strings is still there.
            text = text.replace(token, REDACTED)
        return text

    def _redact_frame(self, text: str) -> str:
        text = self._without_tokens(text)
        hidden = self._hide(text, self._all)
        if hidden != text and self._is_data(text):
            hidden = self._hide(text, self._distinctive)
        return self._if_same_meaning(get_venue(self._venue_id).decode, text, hidden)

    def _is_data(self, text: str) -> bool:
        venue = get_venue(self._venue_id)
        try:
            events = venue.decode(text, Context({}, {}))
        except Exception:
            return venue.attribute(text) != (None, None)
        channels = (*venue.channels, *venue.private_channels)
        return any(
            event.symbol is not None or event.channel in channels
            for event in events
            if not isinstance(event, Signal)
        )

    def _hide(self, text: str, secrets: Sequence[str]) -> str:
        """JSON stays JSON, also where the secret was a bare number."""
        if not secrets:
            return text
        pattern = "|".join(
            re.escape(s) if s in self._distinctive else _WORD.format(re.escape(s)) for s in secrets
        )
        return re.sub(
            f"({_JSON_STRING})|{pattern}",
            lambda found: re.sub(pattern, REDACTED, found[1]) if found[1] else f'"{REDACTED}"',
            text,
        )

    def _if_same_meaning(self, decode: _Decode, text: str, hidden: str) -> str:
        """If not, it was no echo: the secret only happens to be a symbol or a word of the protocol."""
        same = hidden == text or self._meaning(decode, hidden) == self._meaning(decode, text)
        return hidden if same else text

    def _meaning(self, decode: _Decode, text: str) -> object:
        context = Context({}, {})
        try:
            events = decode(text, context)
        except Exception:
            return get_venue(self._venue_id).attribute(text)
        return context.memory, [
            msgspec.structs.replace(event, text="") if isinstance(event, Message | Refused) else event
            for event in events
        ]


def _is_distinctive(secret: str) -> bool:
    """Any other secret turns up in prices, ids and times by chance."""
    return len(secret) >= _SHORTEST_DISTINCTIVE and any(map(str.isalpha, secret))


def _spellings(secrets: Sequence[str]) -> list[str]:
    """As typed, and as JSON and URLs escape them. The longest come first, since one may hold another."""
    forms = set(secrets)
    for secret in secrets:
        escaped = json.dumps(secret)[1:-1]
        forms |= {escaped, escaped.replace("/", r"\/"), quote(secret, safe="")}
    return sorted(forms, key=len, reverse=True)
