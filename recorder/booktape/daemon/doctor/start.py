"""How long a start takes, from a venue's limits."""

from collections.abc import Sequence
from dataclasses import dataclass

from booktape.live.rest_budget import Priority, RestBudget
from booktape.venues.kit import Request


@dataclass(frozen=True)
class StartTimes:
    """In seconds."""

    in_sync: float
    full_depth: float
    """At most: a book that its first snapshot shows whole needs no second."""
    refresh_round: float
    """To refresh every book once."""


def forecast_start(
    budget: RestBudget, books: Sequence[Sequence[Request]], connections: int, seen: float
) -> StartTimes:
    """`books` has each book's snapshot requests. `seen` is how long the trial took, as far as it got."""
    window, fetched = budget.limits.rest_window, [requests for requests in books if requests]
    connected = max((connections - 1) * budget.limits.connect_interval, seen)
    if not fetched:
        return StartTimes(connected, connected, 0)
    first_windows = _windows([requests[0].weight for requests in fetched], budget.share)
    in_sync = max(connected, (first_windows - 1) * window)
    routine = budget.ceiling(Priority.ROUTINE)
    full = [requests[-1].weight for requests in fetched]
    deepened = [requests[-1].weight for requests in fetched if len(requests) > 1]
    full_depth = in_sync
    if deepened and sum(full) > budget.ceiling_for_depth:
        full_depth += _windows(deepened, routine) * window
    return StartTimes(in_sync, full_depth, _windows(full, routine) * window)


def _windows(weights: Sequence[int], ceiling: float) -> int:
    """How many of the limit's windows it takes to send these in turn."""
    windows, used = 1, 0
    for weight in weights:
        if used and used + weight > ceiling:
            windows, used = windows + 1, 0
        used += weight
    return windows
