"""Curves from deposits, forward rate agreements and swaps, by their markets' conventions.

QuantLib gives the dates and the accruals, and its evaluation date plays no part. Schedules are
rolled back from their end, modified following, with no end-of-month rule.
"""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from diffmc.core.bootstrap import Quotes, Swaps, zero_rates_at_par
from diffmc.core.curve import Curve, interpolated
from diffmc.core.days import as_day
from diffmc.core.extras import optional
from diffmc.core.inputs import Numbers, as_choice, check_type
from diffmc.core.labels import Axis, aligned, following
from diffmc.core.limits import check_count
from diffmc.core.rows import Rows

_TENOR = re.compile(r"(?:(\d+)Y)?(?:(\d+)M)?|(\d+)([DW])")
_AGREEMENT = re.compile(r"(\d+)M?[X×](\d+)M?")
_MOST_MONTHS = 1200
_MOST_TENORS = 512


class _Index(NamedTuple):
    """``months`` is its own tenor, or 0 overnight. The two lags are in business days."""

    calendar: str
    months: int
    start_lag: int
    payment_lag: int
    year: int = 360


_INDICES = {
    "SOFR": _Index("UnitedStates SOFR", 0, 2, 2),
    "ESTR": _Index("TARGET", 0, 2, 1),
    "SONIA": _Index("UnitedKingdom Exchange", 0, 0, 0, 365),
    "EURIBOR3M": _Index("TARGET", 3, 2, 0),
    "EURIBOR6M": _Index("TARGET", 6, 2, 0),
}


class _Market:
    """Makes one instrument's periods, as the fields of ``Swaps``, in days from today."""

    def __init__(self, index: _Index, today: np.datetime64) -> None:
        self.ql = ql = optional("QuantLib", "market", "swap_curve")
        country, *market = index.calendar.split()
        self.calendar = getattr(ql, country)(*(getattr(getattr(ql, country), x) for x in market))
        self.index, self.today = index, ql.DateParser.parseISO(str(today))
        self.trade = self.calendar.adjust(self.today)
        self.spot = self.calendar.advance(self.trade, index.start_lag, ql.Days)

    def instrument(self, tenor: str) -> list[list[float]]:
        ql, text, months = self.ql, "".join(tenor.upper().split()), self.index.months
        if text in ("ON", "O/N"):
            return self._deposit(self.trade, self.calendar.advance(self.trade, 1, ql.Days))
        if match := _AGREEMENT.fullmatch(text):
            first, last = map(int, match.groups())
            if last - first != months or not months or last > _MOST_MONTHS:
                raise ValueError(f"{tenor!r} does not span one period of the index")
            start = self._after(self.spot, ql.Period(first, ql.Months))
            return self._deposit(start, self._after(start, ql.Period(months, ql.Months)))
        match = _TENOR.fullmatch(text)
        years, more, count = (int(x or 0) for x in match.groups()[:3]) if match else (0, 0, 0)
        if not (match and 0 < 12 * years + more + count <= _MOST_MONTHS):
            raise ValueError(
                f"tenors must be such as 'ON', '2W', '6x12' or '10Y', to 100 years; got {tenor!r}"
            )
        length = ql.Period(text) if count else ql.Period(12 * years + more, ql.Months)
        if months and 12 * years + more <= months:
            return self._deposit(self.spot, self._after(self.spot, length))
        end = self._after(self.spot, length) if match[4] == "D" else self.spot + length
        fixed = self._schedule(end, 12)
        if not months:
            return self._legs(fixed, fixed, self._accruals(fixed), self.index.payment_lag)
        basis = ql.Thirty360(ql.Thirty360.BondBasis)
        return self._legs(
            fixed, self._schedule(end, months), [*map(basis.yearFraction, fixed, fixed[1:])]
        )

    def _after(self, date: Any, length: Any) -> Any:
        return self.calendar.advance(date, length, self.ql.ModifiedFollowing)

    def _schedule(self, end: Any, months: int) -> list[Any]:
        ql, rule = self.ql, self.ql.ModifiedFollowing
        period, back = ql.Period(months, ql.Months), ql.DateGeneration.Backward
        return list(ql.Schedule(self.spot, end, period, self.calendar, rule, rule, back, False))

    def _accruals(self, dates: list[Any]) -> list[float]:
        return [(end - start) / self.index.year for start, end in itertools.pairwise(dates)]

    def _deposit(self, *dates: Any) -> list[list[float]]:
        return self._legs([*dates], [*dates], self._accruals([*dates]))

    def _legs(
        self, fixed: list[Any], floating: list[Any], accruals: list[float], lag: int = 0
    ) -> list[list[float]]:
        def years(dates: list[Any], lag: int = 0) -> list[float]:
            return [(self.calendar.advance(x, lag, self.ql.Days) - self.today) / 365 for x in dates]

        periods = years(floating[:-1]), years(floating[1:]), years(floating[1:], lag)
        return [years(fixed[1:], lag), accruals, *periods]


def _padded(rows: tuple[list[float], ...]) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


def swap_curve(
    tenors: Any, rates: Numbers, *, today: Any, index: str, discount: Curve | None = None
) -> Curve:
    """The curve that reprices each quote, in Act/365F years from ``today``.

    It has a time at each instrument's last payment, and is differentiable in ``rates`` and in
    ``discount``.

    Args:
        tenors: Such as ``"ON"``, ``"2W"``, ``"6x12"`` and ``"10Y"``, in any order.
        rates: The par rates, as decimals.
        index: ``"SOFR"``, ``"ESTR"``, ``"SONIA"``, ``"EURIBOR3M"`` or ``"EURIBOR6M"``.
        discount: The curve to discount on, if this one is only to forecast the index.
    """
    check_type("index", index, str, "a name, such as 'SOFR'")
    name = as_choice("index", re.sub(r"[\s_-]", "", index.upper().replace("€", "E")), [*_INDICES])
    check_type("discount", discount, (Curve, type(None)), "a Curve or None")
    if np.ndim(tenors) != 1 or not len(tenors):
        raise ValueError(f"tenors must be a sequence, such as ['ON', '1Y']; got {tenors!r}")
    check_count("tenors", len(tenors), "entries", _MOST_TENORS)
    named = Axis.of_labels("tenors", list(tenors))
    if set(Axis.of("rates", rates).labels) & set(named.labels):
        rates = following(named, "rates", rates)
    else:
        tenors, rates = aligned(tenors=tenors, rates=rates)
    rows, market, found = Rows(tenors, rates), _Market(_INDICES[name], as_day("today", today)), []
    values = rows.column("rates", rates, len(tenors), "tenors")
    for i, tenor in enumerate(tenors := [str(x) for x in tenors]):
        try:
            found.append(market.instrument(tenor))
        except (ValueError, RuntimeError) as error:  # the second is QuantLib's
            raise ValueError(f"{rows.name(i)}: {error}") from None
    times = [legs[0][-1] for legs in found]
    first = np.array([times.index(time) for time in times])
    rows.require(
        first == np.arange(len(times)),
        lambda i: f"{tenors[i]!r} ends on the same day as {tenors[first[i]]!r}; keep one of them",
    )
    quotes, order = Quotes(("tenors", "rates"), times, values), np.argsort(times)
    swaps = Swaps._make(_padded(field)[order] for field in zip(*found, strict=True))
    other = None if discount is None else (np.array(discount.times), discount.rates)
    return Curve(quotes.times, zero_rates_at_par(quotes, swaps, interpolated, other))
