"""A market's events that need no book become rows, each only once."""

from booktape.pipeline.market_trust import MarketTrust
from booktape.pipeline.outputs import Arrival
from booktape.pipeline.state import MarketHistory
from booktape.pipeline.vetting import vet_event, vet_trade
from booktape_book.channels import CHANNELS, FUNDING, PLACEHOLDER_ID, TRADES, Funding, Trade
from booktape_book.events import SEQUENCE, Event, Reason
from booktape_book.rules import FIRST_RULES


class MarketRows(MarketTrust):
    def __init__(self, name: str, arrival: Arrival, history: MarketHistory) -> None:
        super().__init__(name, arrival, was_recorded=history.ts > 0)
        self.history = history

    def on_trade(self, trade: Trade) -> None:
        vet_trade(trade)
        seen, latest_rules = self.history.trades, self._arrival.rules > FIRST_RULES
        if latest_rules and trade.number == 0 and seen.has_series_of(trade):
            has_new_id, missing = False, None  # It is a placeholder, and no new start.
        else:
            has_new_id, missing = seen.admit(trade, self._on_numbers_restart)
        if not has_new_id and not (latest_rules and self._is_another_trade(trade)):
            return
        # An id that is used twice proves nothing.
        checks = SEQUENCE if has_new_id and trade.number is not None else 0
        if latest_rules and trade.trade_id is not None:
            seen.terms.add(trade, not has_new_id or trade.trade_id == PLACEHOLDER_ID)
            if missing is None and checks:
                self._count_as_found(trade)
        if missing:
            trust = self.channels.get(TRADES.name)
            if trust is not None and trust.missing_trades and trust.start == self._arrival.ts:
                trust.missing_trades += missing  # One frame makes one gap.
            else:
                self.end(TRADES.name, Reason.MISSING_TRADES)
        self._arrival.write(TRADES.table, self.name, trade)
        trust = self.prove(TRADES.name, checks)
        if trust.start == self._arrival.ts and trust.missing_trades is None:
            trust.missing_trades = missing

    def _on_numbers_restart(self) -> None:
        if self._arrival.rules > FIRST_RULES:
            self.end(TRADES.name, Reason.SEQUENCE_RESET)

    def _is_another_trade(self, trade: Trade) -> bool:
        """Though its id is known. Equal fills without ids are told apart only by sharing a frame."""
        terms, trust = self.history.trades.terms, self.channels.get(TRADES.name)
        frame_has_news = trust is not None and trust.end > self._arrival.ts
        if frame_has_news and trade.trade_id == PLACEHOLDER_ID and (trade.ts_event or 0) >= terms.newer_until:
            return True
        return terms.rule_out_repeat(trade)

    def _count_as_found(self, trade: Trade) -> None:
        """A trade that comes out of order is not missing. Only the row in progress can still say so."""
        trust = self.channels.get(TRADES.name)
        if trust is not None and trust.missing_trades:
            # The row counts the highest of the missing numbers.
            counted = trust.missing_trades - self.history.trades.missing_after(trade)
            trust.missing_trades -= max(min(trade.count, counted), 0)

    def on_funding(self, funding: Funding) -> None:
        vet_event(funding)
        if funding.kind == "settled":
            # Each poll of the history repeats the earlier settlements.
            if (funding.ts_funding or 0) <= self.history.funded_until:
                return
            self.history.funded_until = funding.ts_funding or 0
        self._arrival.write(FUNDING.table, self.name, funding)
        self.prove(FUNDING.name)

    def on_other(self, event: Event) -> None:
        vet_event(event)
        self._arrival.write(CHANNELS[event.channel].table, self.name, event)
        self.prove(event.channel)
