"""Finds gaps, and says what caused each."""

from booktape.tape.time_input import parse_time
from booktape_book.channels import TRADES
from booktape_book.events import Reason
from booktape_book.ranges import TimeRange
from booktape_book.times import DAY, END_OF_TIME, format_time
from booktape_storage.reading.halts import ON_PURPOSE, gaps_and_halts
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import NOT_BUILT, NOT_RECORDED, Timeline, UntrustedRange, read_timeline

EXPLANATIONS: dict[str, str] = {
    Reason.SEQUENCE_GAP: "The sequence numbers skipped, so a message was lost.",
    Reason.SEQUENCE_RESET: "The venue started counting its messages again.",
    Reason.BAD_CHECKSUM: "The venue's checksum did not match.",
    Reason.CROSSED_BOOK: "The best bid reached the best ask.",
    Reason.CROSS_CHECK_FAILED: "The book disagreed with a second source from the venue.",
    Reason.SNAPSHOT_TOO_OLD: "The snapshot was older than the updates that were to follow it.",
    Reason.NO_SNAPSHOT: "The book was waiting for a snapshot.",
    Reason.MISSING_TRADES: "The trade ids skipped some numbers.",
    Reason.UNDECODABLE: "A frame could not be decoded.",
    Reason.UNSTORABLE_NUMBER: "A frame had a number that cannot be stored exactly.",
    Reason.DISCONNECT: "The connection to the venue ended.",
    Reason.STALL: "The channel went silent.",
    Reason.HALTED: "The venue had stopped trading in this market.",
    Reason.DELISTED: "The venue delisted the market.",
    Reason.UNSUBSCRIBED: "The market was taken out of the recorder's config.",
    Reason.SHUTDOWN: "The recorder was stopped.",
    Reason.END_OF_IMPORT: "The imported files end here.",
    Reason.CRASH: "The recorder's process died.",
    Reason.JOURNAL_DAMAGE: "A block of the journal is damaged.",
    Reason.RECORDER_OVERFLOW: "The recorder's disk did not keep up.",
    NOT_RECORDED: "The recording had not begun.",
    NOT_BUILT: "No later message has proved this time yet, or its files are not here.",
}


def explain(gap: UntrustedRange) -> str:
    """A sentence on the gap's cause. It is empty for late and partial spans."""
    if gap.is_out_of_order:
        return "The trade ids skipped some numbers, and those trades came later."
    return EXPLANATIONS.get(gap.reason, "")


def is_outside_recording(gap: UntrustedRange) -> bool:
    """Before the first trusted instant or after the last, through no fault. The gap must not be clipped."""
    if gap.start == 0:
        return gap.reason == NOT_RECORDED
    return gap.end == END_OF_TIME and gap.reason in (NOT_BUILT, *ON_PURPOSE)


def gaps_of(timeline: Timeline) -> list[UntrustedRange]:
    """With the halts among them."""
    gaps, halts = gaps_and_halts(timeline)
    halted = (UntrustedRange(halt.start, halt.end, Reason.HALTED) for halt in halts)
    return sorted([*gaps, *halted], key=lambda gap: gap.start)


def gap_at(timeline: Timeline, ts: int) -> UntrustedRange | None:
    return next((gap for gap in gaps_of(timeline) if ts in gap), None)


def nearest_gap(
    store: Store, market: str, channel: str, ts: int, forward: bool
) -> tuple[str, UntrustedRange] | None:
    """The first that starts after `ts`, or the last before, and its channel.

    One in the trades counts too, unless it shares time with one in the main channel.
    """
    channels = dict.fromkeys([channel, *([TRADES.name] if store.dates(TRADES.table, market) else [])])
    wanted = TimeRange(ts + 1, END_OF_TIME) if forward else TimeRange(0, ts)
    dates = store.dates("quality", market, wanted.start, max(wanted.end, 1))
    for date in dates if forward else reversed(dates):
        day = TimeRange(midnight := parse_time(date), midnight + DAY).clip(wanted)
        found: list[tuple[str, UntrustedRange]] = []
        covered: list[UntrustedRange] = []
        for name in channels:
            timeline = read_timeline(store, market, name, day.start, day.end)
            gaps = [gap for gap in gaps_of(timeline) if not is_outside_recording(gap)]
            own = [gap for gap in gaps if gap.start in day]
            found += ((name, gap) for gap in own if not any(map(gap.overlaps, covered)))
            covered = gaps
        if found:
            return (min if forward else max)(found, key=lambda each: each[1].start)
    return None


def gap_json(gap: UntrustedRange, channel: str) -> dict[str, object]:
    return {
        "channel": channel,
        "start": format_time(gap.start) if gap.start else None,
        "end": format_time(gap.end) if gap.end < END_OF_TIME else None,
        "cause": gap.cause,
        "explanation": explain(gap),
        "outside": is_outside_recording(gap),
    }
