"""The algebra of time ranges, against sets of integers."""

import random
from itertools import pairwise

import pytest

from booktape_book.ranges import TimeRange, extent, intersection, total, union
from booktape_book.times import DAY


class Labelled(TimeRange, frozen=True):
    label: int


def instants(*ranges):
    return {ts for each in ranges for ts in range(each.start, each.end)}


def cases():
    """Short ranges in little room, so that many touch, nest, are empty or run backward."""
    rng = random.Random(1)
    for _ in range(2000):
        starts = [rng.randrange(30) for _ in range(rng.randrange(2, 9))]
        yield [Labelled(start, start + rng.randrange(-2, 12), n) for n, start in enumerate(starts)]


def are_apart(ranges, by=1):
    return all(map(instants, ranges)) and all(a.end + by <= b.start for a, b in pairwise(ranges))


def test_length_containment_overlap_and_clipping():
    for a, b, *_ in cases():
        assert a.length == len(instants(a))
        assert {ts for ts in range(-5, 50) if ts in a} == instants(a)
        assert a.overlaps(b) == bool(instants(a) & instants(b))
        assert (instants(a.clip(b)), a.clip(b).label) == (instants(a) & instants(b), a.label)


@pytest.mark.parametrize("join_touching", [True, False])
def test_union_and_total(join_touching):
    for ranges in cases():
        joined = union(ranges, join_touching=join_touching)
        assert instants(*joined) == instants(*ranges)
        assert total(joined) == len(instants(*ranges))
        assert are_apart(joined, by=int(join_touching))
        assert all(ranges[each.label].start == each.start for each in joined)


def test_ranges_that_only_touch_can_be_kept_apart():
    ranges = [TimeRange(0, 5), TimeRange(5, 9), TimeRange(8, 12)]
    assert union(ranges, join_touching=False) == [TimeRange(0, 5), TimeRange(5, 12)]


def test_subtraction():
    for first, *others in cases():
        rest = first.subtract(others)
        assert instants(*rest) == instants(first) - instants(*others)
        assert are_apart(rest)
        assert all(part.label == first.label for part in rest)


def test_intersection():
    for bounds, *others in cases():
        inside = intersection(union(others, join_touching=False), bounds)
        assert instants(*inside) == instants(bounds) & instants(*others)
        assert are_apart(inside, by=0)


def test_extent():
    for ranges in cases():
        if covered := instants(*ranges):
            assert extent(list(filter(instants, ranges))) == TimeRange(min(covered), max(covered) + 1)


def test_a_range_is_split_at_each_midnight():
    days = [TimeRange(DAY - 1, DAY), TimeRange(DAY, 2 * DAY), TimeRange(2 * DAY, 3 * DAY)]
    assert TimeRange(DAY - 1, 3 * DAY).split_by_day() == days
    assert TimeRange(DAY + 5, DAY + 5).split_by_day() == []
