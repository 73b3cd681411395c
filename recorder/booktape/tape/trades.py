"""Tells the old trades that a venue replays on subscribing from those that happened as they arrived."""

import numpy as np
import pyarrow as pa

from booktape_book.channels import TRADES
from booktape_storage.reading.arrays import NULL, Mask, integers, times_of
from booktape_storage.reading.store import Store
from booktape_storage.reading.trust import REPLAY_MARGIN, read_timeline


class ReplayedTrades:
    """Those of the frames, in the first second after a gap, that hold a trade from well before its end."""

    def __init__(self, store: Store, market: str, start: int, end: int) -> None:
        gaps = read_timeline(store, market, TRADES.name, max(start - REPLAY_MARGIN, 0), end).gaps
        self._resumed = np.array([0, *(gap.end for gap in gaps[:-1])], np.int64)

    def among(self, trades: pa.Table) -> Mask:
        """They need `ts_recv` and `ts_event`."""
        ts_recv, ts_event = times_of(trades), integers(trades["ts_event"])
        resumed = self._resumed[self._resumed.searchsorted(ts_recv, "right") - 1]
        is_old = (
            (ts_recv < resumed + REPLAY_MARGIN) & (ts_event != NULL) & (ts_event < resumed - REPLAY_MARGIN)
        )
        return np.isin(ts_recv, ts_recv[is_old])

    def left_out_of(self, trades: pa.Table) -> pa.Table:
        return trades.filter(pa.array(~self.among(trades)))
