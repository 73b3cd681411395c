"""A book that was disputed stays untrusted for as long as its recorder kept it."""

from decimal import Decimal

import pytest

import booktape as library
from booktape.pipeline import Pipeline
from booktape.segments import appending
from booktape_book.events import Reason
from booktape_storage.journal.blocks import read_blocks, read_records
from booktape_storage.journal.records import RecordKind
from booktape_storage.journal.writer import SegmentFiles
from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape
from support.sites import MILLISECOND, as_json, flip, verified

MARKET = "binance:BTCUSDT"
LAST = 20
RIGHT, WRONG = 5, 777
"""The size of the best bid from step 4 on."""


def site(root, first, last, size=RIGHT, partial=False, corrected=None, resnapshot=None):
    """A step a second. With `partial`, the best ask is beyond the known range at step 10."""
    script = BinanceScript()

    def snapshot(n, at):
        bids = [(100, RIGHT if n >= 4 else 1), (99, n)]
        script.snapshot(n, bids, [(101, 1), (102, 1)], limit=2, at=at + MILLISECOND)

    for n in range(first, last + 1):
        bids = [(99, n)] + [(100, size)] * (n == 4) + [(100, RIGHT)] * (n == corrected)
        asks = {10: [(101, 0), (102, 0), (105, 1)], 11: [(101, 1), (102, 1), (105, 0)]} if partial else {}
        at = T0 + n * SECOND + MILLISECOND
        if n == resnapshot:
            script.add("close", at=at - MILLISECOND)
        script.diff(n, bids, asks.get(n, ()), at=at)
        if n in (first, resnapshot):
            snapshot(n, at)
    script.load(root)
    return root


def with_a_loss(imported, loss, monkeypatch):
    """The same frames through a recorder whose journal lacks step 10, though its book had it."""
    root = imported.with_name("lossy")
    (source,) = imported.glob("journal/*/*.journal")
    (root / "journal/lossy").mkdir(parents=True)
    monkeypatch.setattr(appending, "STATE_INTERVAL", 0)
    monkeypatch.setattr(appending, "STATE_SHARE", 0)
    writer = SegmentFiles(root / "journal/lossy")
    recorder = appending.SegmentAppender(writer, Pipeline())
    for ts, _, kind, *rest in read_records(source):
        if kind not in (RecordKind.STATE, RecordKind.SEAL):
            recorder.add(ts, ts, kind, *rest)
            writer.congested = loss != "journal-damage" and (ts - T0) // SECOND == 9
            recorder.tick(ts)
    recorder.close(Reason.SHUTDOWN)
    journal = min(root.glob("journal/*/*.journal"))
    blocks = list(read_blocks(journal))
    if loss == "journal-damage":
        flip(journal, next(b for b in blocks if b.records()[0][0] >= T0 + 10 * SECOND).offset + 30)
    elif loss == "crash":
        # A full disk takes the seal too.
        journal.write_bytes(journal.read_bytes()[: blocks[-1].offset])
    booktape("build", "--data", root)
    assert naive.end_reasons(root, MARKET)[0] == loss
    return root


def trusted_steps(*roots):
    """After a merge, which must report one disagreement and hand out no wrong book."""
    out = roots[0].with_name("out")
    assert len(as_json("merge", *roots, "--out", out)["disagreements"]) == 1
    verified(out)
    tape, steps = library.open(out), []
    for n in range(1, LAST):
        try:
            book = tape.book_at(MARKET, T0 + n * SECOND + SECOND // 2, partial=True)
        except library.NoTrustedBook:
            continue
        assert book.bids[0] == (100, Decimal(RIGHT if n >= 4 else 1)), f"a wrong book at step {n}"
        steps.append(n)
    return steps


@pytest.fixture(params=["partial", "recorder-overflow", "journal-damage", "crash"])
def wrong_site(request, tmp_path, monkeypatch):
    """Makes a recording that is wrong from step 4, and whose trust has a seam at step 10."""

    def make(**options):
        root = site(tmp_path / "wrong", 1, LAST, WRONG, request.param == "partial", **options)
        return root if request.param == "partial" else with_a_loss(root, request.param, monkeypatch)

    return make


def test_a_dispute_outlasts_a_seam(wrong_site, tmp_path):
    assert trusted_steps(wrong_site(), site(tmp_path / "right", 1, 8)) == [1, 2]
    assert naive.end_reasons(tmp_path / "out", MARKET) == ["cross-check-failed"]


def test_a_dispute_reaches_back_across_a_seam(wrong_site, tmp_path):
    right = site(tmp_path / "right", 1, 3)
    site(right, 14, 16)
    assert trusted_steps(wrong_site(), right) == [1, 2]


def test_a_venue_snapshot_ends_a_dispute(wrong_site, tmp_path):
    steps = trusted_steps(wrong_site(resnapshot=15), site(tmp_path / "right", 1, 8))
    assert steps == [1, 2, *range(15, LAST)]


def test_a_new_agreement_ends_a_dispute(wrong_site, tmp_path):
    right = site(tmp_path / "right", 1, 8)
    site(right, 15, 17)
    assert trusted_steps(wrong_site(corrected=13), right) == [1, 2, *range(15, LAST)]
