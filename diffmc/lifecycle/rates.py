"""What is left of swaps and caps, given their terms in years from today and the fixings so far.

A term rate is read on the day that its period starts. An overnight rate earns simple interest until
the next one, and is compounded up to today.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from diffmc.core.product import Product
from diffmc.lifecycle.contracts import Terms
from diffmc.lifecycle.history import History
from diffmc.products.caps import Cap, Caplet, own_edges
from diffmc.products.periods import Roll, as_period, unpaid
from diffmc.products.settled import Settled
from diffmc.products.swap import Swap
from diffmc.products.swaption import Swaption


def on_the_calendar(kind: type, terms: Terms, history: History) -> Terms:
    """A swap follows the calendar, and so does an option that states a convention of its own.

    Other options take their periods from the model, which has them in years.
    """
    stated = any(terms.get(name) for name in ("float_period", "day_count", "compounded"))
    return terms | {"today": history.today} if stated or kind is Swap else terms


def _edges(kind: type, terms: Terms, start: float, history: History) -> np.ndarray | None:
    """Those of the floating periods; None if the last has paid."""
    period = as_period("float_period", terms["float_period"])
    roll = Roll("float_period", period, str(history.today))
    if kind is Swap and (end := float(roll.after(start, terms["tenor"]))) < 0:
        return None
    if period is None:
        raise ValueError(
            f"this {kind.__name__} began on {history.day(start)}, before today, so as_of needs its "
            "float_period to tell which fixing is running"
        )
    if kind is Swap:
        return roll.edges(start, end, "the swap's tenor")
    edges = own_edges(roll, start, float(terms.get("last", start)))
    return None if edges[-1] < 0 else edges


def _seasoned(kind: Any, terms: Terms, history: History) -> Product:
    terms, name = on_the_calendar(kind, terms, history), kind.__name__
    start, known = float(terms[kind._dates[0]]), "accrued" if terms["compounded"] else "past"
    if start >= 0:
        return kind(**terms)
    if (edges := _edges(kind, terms, start, history)) is None:
        return Settled()
    if terms[known] is not None and not history.is_given:
        return kind(**terms)
    began = float(unpaid(edges)[0])
    if not terms["compounded"]:
        return kind(**terms | {known: history.rate_on(name, began)})
    rule = kind(**terms | {known: 1.0})._floating_day_count
    times, rates = history.rates_since(name, began)
    accruals = np.diff(np.append(times, 0)) * (365 / 360 if rule in ("ACT/360", "30/360") else 1)
    return kind(**terms | {known: np.prod(1 + accruals * rates)})


SEASONED_RATES: dict[Any, Callable[[Terms, History], Product]] = {
    kind: functools.partial(_seasoned, kind) for kind in (Caplet, Cap, Swap)
}


def swaption_from(terms: Terms, start: float, history: History) -> Swaption:
    """On what is left of its swap from ``start``."""
    terms = dict(on_the_calendar(Swaption, terms, history))
    expiry, terms["expiry"] = float(terms["expiry"]), start
    whole = Swaption(**terms)
    end = Roll("tenor", None, whole.today).after(expiry, whole.tenor)
    terms["tenor"] = float(end) - start
    return Swaption(**terms)
