"""The increments of Openware and Peatio."""

import pytest

from support import naive
from support.captures import Script
from support.stories import checks, story


def numbered(venue, number, bid, snapshot=False):
    level = [str(bid), "1"]
    if venue == "peatio":
        body = {"bids": [level], "asks": []} if snapshot else {"bids": level}
        return {f"ab.ob-{'snap' if snapshot else 'inc'}": {**body, "sequence": number}}
    return [3, "ab.obs", [number, [], [level]]] if snapshot else [3, "ab.obi", [number, "bids", level]]


@pytest.mark.parametrize("venue", ["peatio", "openware"])
def test_a_restarted_count_is_no_repeat_even_when_it_catches_up(root, venue):
    script = Script(venue)
    script.ws(numbered(venue, 1, 1, snapshot=True))
    for number, bid in [(2, 2), (2, 2), (3, 3), (1, 11), (2, 12), (3, 13), (4, 14)]:
        script.ws(numbered(venue, number, bid))

    script.load(root)

    assert story(root, f"{venue}:ab") == [("snapshot", 1), ("delta", 2), ("delta", 3), ("invalid", None)]
    assert naive.end_reasons(root, f"{venue}:ab") == ["sequence-reset"]


@pytest.mark.parametrize(("replayed", "expected"), [((6, 7), [("snapshot", 7), ("delta", 8)]), ((7,), [])])
def test_peatios_cached_snapshot_is_published_only_with_its_whole_replay(root, replayed, expected):
    script = Script("peatio")
    script.add("sent", {"event": "subscribe", "streams": ["ab.ob-inc"]})
    script.ws(numbered("peatio", 5, 5, snapshot=True))
    for number in replayed:
        script.ws(numbered("peatio", number, number))
    script.ws({"success": {"message": "subscribed", "streams": ["ab.ob-inc"]}})
    script.ws(numbered("peatio", 8, 8))

    script.load(root)

    assert story(root, "peatio:ab")[:2] == expected


def test_peatios_increments_are_never_applied_to_its_unnumbered_whole_books(root):
    script = Script("peatio")
    script.ws({"ab.update": {"bids": [["1", "1"]], "asks": []}})
    script.ws(numbered("peatio", 9, 9))
    script.ws({"ab.update": {"bids": [["2", "1"]], "asks": []}})

    script.load(root)

    assert story(root, "peatio:ab")[:2] == [("snapshot", 1), ("snapshot", 2)]
    assert checks(root, "peatio:ab") == ["none"]
