"""Turns a venue's sizes, which may count contracts, into amounts of the base or the quote asset."""

from collections.abc import Mapping
from decimal import ROUND_CEILING, Context, Decimal, localcontext
from fractions import Fraction
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa

from booktape.tape.instruments import LISTING_DELAY, definitions
from booktape.tape.row_events import Instrument
from booktape.venues import venue_of
from booktape_book.ranges import TimeRange
from booktape_book.times import END_OF_TIME, format_time
from booktape_storage.errors import UsageError
from booktape_storage.reading.arrays import Floats, Integers, float_values, nulls_for_nan, times_of, to_python
from booktape_storage.reading.store import Store

Units: TypeAlias = Literal["base", "quote"]

SIZE_COLUMNS = {
    "book": {"size": "price"},
    "orders": {"size": "price"},
    "trades": {"size": "price"},
    "quotes": {"bid_size": "bid_price", "ask_size": "ask_price"},
    "options": {"bid_size": "bid_price", "ask_size": "ask_price"},
    "tickers": {"last_size": "last"},
    "liquidations": {"size": "price", "filled_size": "average_price"},
}
"""By table, each size and the price at which it is converted."""

ROUNDING_UP = Context(prec=150, rounding=ROUND_CEILING)
"""Sums and products of stored numbers are exact in it, and three thirds reach 1."""


class Amounts:
    """Gives one market's sizes in `units`, by the definition that was in force at each time of a range."""

    def __init__(
        self, store: Store, market: str, wanted: TimeRange, units: Units, for_value: bool = False
    ) -> None:
        """The value of a bar needs no definition on a venue whose sizes are all in the base asset."""
        self._market, self.units, self._for_value = market, units, for_value
        self._definitions = definitions(
            store, market, wanted.start, min(wanted.end + LISTING_DELAY, END_OF_TIME)
        )
        self._starts = np.array([definition.ts_recv for definition in self._definitions], np.int64)
        self._starts[:1] -= LISTING_DELAY

    def convert(self, times: Integers, prices: Floats, sizes: Floats, units: Units | None = None) -> Floats:
        """`prices` and `sizes` have a row for each time. NaN stays NaN, and needs no definition."""
        units = units or self.units
        converted, numbers = np.full(sizes.shape, np.nan), self._starts.searchsorted(times, "right") - 1
        has_size = ~np.isnan(sizes).all(axis=tuple(range(1, sizes.ndim)))
        for number in np.unique(numbers[has_size]).tolist():
            rows = numbers == number
            size, unit = self._contract(number, units, int(times[rows][0]))
            # So that 35 contracts of 0.01 make 0.35, and not 0.35000000000000003.
            amounts = sizes[rows] * size.numerator / size.denominator
            with np.errstate(divide="ignore", invalid="ignore"):
                other = amounts * prices[rows] if units == "quote" else amounts / prices[rows]
            converted[rows] = amounts if unit == units else other
        return converted

    def convert_columns(
        self, rows: pa.Table, sizes: Mapping[str, str], time_column: str = "ts_recv"
    ) -> pa.Table:
        """`sizes` has the price of each. They become float64."""
        columns, times = dict(zip(rows.column_names, rows.columns, strict=True)), times_of(rows, time_column)
        for size, price in sizes.items():
            amounts = self.convert(times, float_values(rows[price]), float_values(rows[size]))
            columns[size] = nulls_for_nan(amounts)
        return pa.table(columns)

    def exact_sizes(self, trades: pa.Table) -> list[Decimal]:
        """Only a division by the price is rounded. Without a price, it gives nothing."""
        times, found = times_of(trades), list[Decimal]()
        numbers, firsts = np.unique(self._starts.searchsorted(times, "right") - 1, return_index=True)
        for number, first, end in zip(numbers, firsts, [*firsts[1:], len(trades)], strict=True):
            contract, unit = self._contract(int(number), self.units, int(times[first]))
            prices, sizes = (to_python(trades[name][first:end]) for name in ("price", "size"))
            with localcontext(ROUNDING_UP):
                each = Decimal(contract.numerator) / contract.denominator
                pairs = zip(sizes, prices, strict=True)
                if unit == self.units:
                    found += (size * each for size in sizes)
                elif self.units == "quote":
                    found += (size * each * price for size, price in pairs)
                else:
                    found += (size * each / price if price else Decimal(0) for size, price in pairs)
        return found

    def _contract(self, number: int, units: Units, ts: int) -> tuple[Fraction, Units]:
        """How much one contract is, and of which asset."""
        if number < 0 and self._for_value and venue_of(self._market).base_sizes:
            return Fraction(1), "base"
        if number < 0:
            raise self._refusal(units, f"no definition of it had been recorded by {format_time(ts)}")
        definition: Instrument = self._definitions[number]
        if not definition.contract_size or definition.contract_unit is None:
            raise self._refusal(units, "its definition does not give the size of a contract")
        if definition.contract_unit not in (definition.base, definition.quote):
            raise self._refusal(
                units, f"its contracts are of {definition.contract_unit}, which is neither asset"
            )
        unit: Units = "base" if definition.contract_unit == definition.base else "quote"
        if definition.type == "option" and unit != units:
            raise self._refusal(units, "an option's price is not the price of its base asset")
        return Fraction(definition.contract_size), unit

    def _refusal(self, units: Units, cause: str) -> UsageError:
        if self._for_value:
            return UsageError(
                f"The value of {self._market}'s trades is not known, because {cause}. "
                "Make bars by volume or by trades instead."
            )
        return UsageError(
            f"The sizes of {self._market} cannot be given in {units} units, because {cause}. "
            "Leave out units to get the venue's own sizes."
        )
