"""What one socket has yet to ask of the venue, and what it must ask again. It does no I/O.

Many venues' answers do not name their request, so answers are counted. When the count falls short, or one is
a refusal, every request since the count was last even is in doubt. Those that have brought data are not
repeated, and a repeat never unsubscribes first, so it cannot interrupt a channel that works.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from booktape.live.pacing import Backoff
from booktape.live.send_budget import Urgency
from booktape.venues.kit import Refused, Topic, Venue

LastData = Callable[[Topic], int | None]
"""The stamp of a topic's latest data. None if it is not delivering, or that cannot be told."""

_LONGEST_BACKOFF = 600
_TIMEOUTS_WHILE_BUSY = 6
"""Each request puts the deadline off, but only to this many timeouts after the round began."""


@dataclass
class _Sent:
    joins: bool
    last_data: int | None
    retry_at: float = math.inf


@dataclass
class _Round:
    """The requests since every answer was last in."""

    began: float
    deadline: float = math.inf
    answers_due: int = 0
    sent: dict[Topic, _Sent] = field(default_factory=dict)
    refusals: list[str] = field(default_factory=list)


@dataclass
class _Probe:
    leaves: bool
    last_data: int | None


class Outbox:
    """Times are monotonic seconds."""

    def __init__(self, venue: Venue, answer_timeout: float, last_data: LastData) -> None:
        self._venue, self._answer_timeout, self._last_data = venue, answer_timeout, last_data
        # Dicts as ordered sets: many markets that resync at once share one request.
        self._leaving: dict[Topic, None] = {}
        self._joining: dict[Topic, None] = {}
        self._probes: dict[Topic, _Probe] = {}
        self._round: _Round | None = None
        self._retries: dict[Topic, _Sent] = {}
        self._backoffs: dict[Topic, Backoff] = defaultdict(lambda: Backoff(1, _LONGEST_BACKOFF))
        # Probes, at two requests a time, get a quarter of an hourly limit. The rest is for lost books.
        per_hour = venue.limits.requests_per_hour
        self._probe_interval = 2 * 3600 / (per_hour / 4) if per_hour else 0
        self._next_probe_at = -math.inf

    def change(self, leave: Iterable[Topic] = (), join: Iterable[Topic] = ()) -> None:
        """Topics that are in both are left first."""
        for topic in leave:
            self._supersede(topic)
            self._leaving[topic] = None
            self._joining.pop(topic, None)
        for topic in join:
            self._supersede(topic)
            self._joining[topic] = None

    def probe(self, topic: Topic, leaves: bool) -> None:
        if topic not in self._leaving and topic not in self._joining:
            self._probes[topic] = _Probe(leaves, self._last_data(topic))

    def cancel_resubscription(self, topic: Topic) -> None:
        """Does nothing once the topic has been left, since it must then be joined again."""
        if topic in self._leaving and topic in self._joining:
            del self._leaving[topic], self._joining[topic]

    @property
    def urgency(self) -> Urgency:
        if any(topic in self._joining for topic in self._leaving):
            return Urgency.RESUBSCRIPTION
        return Urgency.SUBSCRIPTION if self.has_changes else Urgency.PROBE

    @property
    def has_changes(self) -> bool:
        return bool(self._leaving or self._joining)

    def has_probes(self, now: float) -> bool:
        return bool(self._probes) and now >= self._next_probe_at

    def take(self, now: float) -> tuple[list[Topic], list[Topic]]:
        """The topics to leave and to join next. One that is in both rejoins at once, or it might starve."""
        most = self._venue.limits.topics_per_request
        if not self.has_changes:
            return self._take_probes(most, now) if self.has_probes(now) else ([], [])
        leave = list(islice(self._leaving, most))
        join = [t for t in leave if t in self._joining] if leave else list(islice(self._joining, most))
        for topics, waiting in ((leave, self._leaving), (join, self._joining)):
            for topic in topics:
                del waiting[topic]
        return leave, join

    def expect_answers(self, leave: Sequence[Topic], join: Sequence[Topic], frames: int, now: float) -> None:
        """Call it before the first of the frames is sent, and `start_timeout` after the last."""
        if not frames:
            return
        self._round = self._round or _Round(now)
        self._round.deadline = math.inf
        self._round.answers_due += len(leave) + len(join) if self._venue.answers == "topic" else frames
        for topics, joins in ((leave, False), (join, True)):
            for topic in topics:
                self._retries.pop(topic, None)
                self._round.sent[topic] = _Sent(joins, self._last_data(topic))

    def start_timeout(self, now: float) -> None:
        if self._round is not None:
            latest = self._round.began + _TIMEOUTS_WHILE_BUSY * self._answer_timeout
            self._round.deadline = min(now + self._answer_timeout, latest)

    def on_answer(self, refusal: Refused | None, now: float) -> None:
        if (current := self._round) is None:
            return
        if refusal is not None and refusal.retry:
            self._retry_later(current, list(current.sent), now)
        elif refusal is not None:
            current.refusals.append(refusal.text)
        current.answers_due -= 1
        if current.answers_due <= 0 and self._venue.answers is not None:
            self._end_round(current, now)

    def refused_symbols(self, text: str) -> set[str]:
        """Of those that await an answer, the ones that a refusal names. If it names none, all of them."""
        asked = {topic.symbol for topic in self._round.sent if topic.symbol} if self._round else set()
        return {symbol for symbol in asked if mentions(text, symbol)} or asked

    def review(self, now: float) -> list[Topic]:
        """Queue the repeats that are due, and return their topics."""
        if (current := self._round) is not None and now >= current.deadline:
            if self._venue.answers is not None:
                self._retry_later(current, list(current.sent), now)
            self._end_round(current, now)
        repeated = []
        for topic, sent in list(self._retries.items()):
            if sent.retry_at > now:
                continue
            del self._retries[topic]
            if sent.joins and self._has_new_data(topic, sent.last_data):
                self._backoffs.pop(topic, None)
            else:
                (self._joining if sent.joins else self._leaving)[topic] = None
                repeated.append(topic)
        return repeated

    def next_review(self) -> float:
        times = [sent.retry_at for sent in self._retries.values()]
        times += [self._next_probe_at] if self._probes else []
        return min([*times, math.inf if self._round is None else self._round.deadline])

    def _take_probes(self, most: int, now: float) -> tuple[list[Topic], list[Topic]]:
        probes = {topic: self._probes.pop(topic) for topic in list(islice(self._probes, most))}
        join = [topic for topic, probe in probes.items() if not self._has_new_data(topic, probe.last_data)]
        if join:
            self._next_probe_at = now + self._probe_interval
        return [topic for topic in join if probes[topic].leaves], join

    def _has_new_data(self, topic: Topic, before: int | None) -> bool:
        return self._last_data(topic) not in (None, before)

    def _supersede(self, topic: Topic) -> None:
        self._probes.pop(topic, None)
        self._retries.pop(topic, None)
        if self._round is not None:
            self._round.sent.pop(topic, None)

    def _end_round(self, ended: _Round, now: float) -> None:
        self._round = None
        joined: dict[str | None, list[Topic]] = {}
        for topic, sent in ended.sent.items():
            if sent.joins:
                joined.setdefault(topic.symbol, []).append(topic)
        refused: set[str | None] = set()
        for text in set(ended.refusals):
            refused.update([symbol for symbol in joined if symbol and mentions(text, symbol)] or joined)
        # Each market has a delay of its own, because one bad symbol can fail a whole request.
        for symbol in refused:
            self._retry_later(ended, joined[symbol], now + self._answer_timeout)
        for topic in ended.sent:
            self._backoffs.pop(topic, None)

    def _retry_later(self, of_round: _Round, topics: Sequence[Topic], earliest: float) -> None:
        delay = max((self._backoffs[topic].next_delay() for topic in topics), default=0)
        for topic in topics:
            self._retries[topic] = sent = of_round.sent.pop(topic)
            sent.retry_at = earliest + delay


def mentions(text: str, symbol: str) -> bool:
    """BTC-USD is not mentioned by a text about BTC-USDT or BTC-USD-SWAP."""
    return re.search(rf"(?<![\w/-]){re.escape(symbol)}(?![\w/-])", text, re.IGNORECASE) is not None
