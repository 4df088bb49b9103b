"""What is left of an autocallable: the note, if it is alive, and what it has fixed but not paid."""

from typing import Any

import numpy as np

from diffmc.core.inputs import as_array, as_duration, as_static
from diffmc.core.labels import Axis
from diffmc.core.product import Product
from diffmc.lifecycle.contracts import Terms, known_term, split_at_today, watched_from
from diffmc.lifecycle.history import History
from diffmc.products.autocallable import Autocallable, is_callable
from diffmc.products.portfolio import Portfolio
from diffmc.products.settled import Settled
from diffmc.products.survivor import eased

_ROUNDING = 1e-9  # years, so that a payment which falls today is still to come


class _Past:
    """A note's terms, and what its assets have done."""

    def __init__(self, terms: Terms, history: History) -> None:
        self.terms, self.history = terms, history
        self.dates = np.atleast_1d(np.asarray(terms["dates"], float))

    @property
    def _assets(self) -> Axis | int:
        named = Axis.of("reference", self.terms["reference"])
        return named if named.is_labelled else known_term(self.terms, "reference").size

    def _worst_of(self, spots: np.ndarray) -> float:
        return float((spots / known_term(self.terms, "reference")).min())

    def worst(self, time: float) -> float:
        return self._worst_of(self.history.on("Autocallable", time, self._assets))

    def by_date(self, name: str) -> np.ndarray:
        given = known_term(self.terms, "trigger" if self.terms[name] is None else name)
        return np.broadcast_to(given, len(self.dates))

    def knocked_in(self) -> bool:
        monitoring, last = self.terms["monitoring"], self.dates[-1]
        if self.terms["knocked_in"]:
            return True
        if not isinstance(monitoring, str):
            watched = split_at_today(last if monitoring is None else monitoring)[0]
            return any(self._is_below(self.worst(time)) for time in watched)
        start = watched_from(self.terms)
        lows = self.history.lows("Autocallable", start, min(last, 0), self._assets)
        return bool(np.isfinite(lows).any()) and self._is_below(self._worst_of(lows))

    def _is_below(self, worst: float) -> bool:
        return not _reaches(worst, known_term(self.terms, "knock_in"))

    def at_maturity(self) -> float:
        """The principal of a note that was never called."""
        share = self.worst(self.dates[-1]) / float(known_term(self.terms, "strike"))
        return share if share < 1 and self.knocked_in() else 1.0


def _reaches(worst: float, level: Any) -> bool:
    return bool(worst >= eased(level))


def _non_call(terms: Terms, is_seasoned: bool) -> float | None:
    if (given := terms["non_call"]) is None:
        return None
    time = float(as_static("non_call", given, [0]))
    # A calendar date has become an array. Years from today would cover every past date.
    if is_seasoned and not isinstance(given, np.ndarray):
        raise ValueError(
            f"non_call must be a calendar date once the note has past dates; got {time:g} years"
        )
    return time


def _living(past: _Past, missed: Any, non_call: float | None) -> Autocallable:
    terms, (gone, dates) = past.terms, split_at_today(past.dates)
    left: Terms = {"dates": dates, "missed": missed} if len(gone) else {}
    if non_call is not None and non_call < 0 and isinstance(terms["non_call"], np.ndarray):
        left["non_call"] = None
    for name in ("trigger", "coupon_barrier"):
        if len(gone) and np.ndim(terms[name]):
            left[name] = past.by_date(name)[len(gone) :]
    left["knocked_in"] = terms["knocked_in"] or past.knocked_in()
    if not isinstance(terms["monitoring"], str | None):
        watched, monitoring = split_at_today(terms["monitoring"])
        if len(watched):
            left["monitoring"] = monitoring if len(monitoring) else None
            if not len(monitoring) and not left["knocked_in"]:  # so it never can be
                left["knock_in"] = 0.0
    return Autocallable(**terms | left)


def autocallable(terms: Terms, history: History) -> Product | Portfolio:
    past, lag = _Past(terms, history), as_duration("lag", terms["lag"], allow_zero=True)
    if past.dates[-1] + lag < -_ROUNDING:
        return Settled()
    gone = split_at_today(past.dates)[0]
    non_call, missed = _non_call(terms, len(gone) > 0), terms["missed"]
    unpaid: list[Product] = []
    is_over = False
    for i, (time, may_call) in enumerate(zip(gone, is_callable(gone, non_call), strict=True)):
        worst = past.worst(time)
        earned = _reaches(worst, past.by_date("coupon_barrier")[i])
        called = bool(may_call) and _reaches(worst, past.by_date("trigger")[i])
        is_over = called or i == len(past.dates) - 1
        if time + lag >= -_ROUNDING and (earned or is_over):
            coupons = earned * (1 + missed * terms["memory"])
            principal = 1.0 if called else past.at_maturity() if is_over else 0.0
            amount = coupons * as_array("coupon", terms["coupon"]) + principal
            unpaid.append(Settled(amount, max(time + lag, 0.0)))
        if is_over:
            break
        missed = 0 if earned else missed + 1
    parts = unpaid if is_over else [_living(past, missed, non_call), *unpaid]
    return Portfolio(parts) if len(parts) > 1 else parts[0] if parts else Settled()
