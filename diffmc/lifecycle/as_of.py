"""``as_of``: the one place where calendar dates become years."""

import inspect
from typing import Any

import numpy as np

from diffmc.core.dated import Dated, unwrapped, waits
from diffmc.core.days import as_day, as_days, holds_days, years
from diffmc.core.doubts import warn
from diffmc.core.inputs import as_duration, hosted
from diffmc.core.labels import axes_of
from diffmc.core.nodes import in_years
from diffmc.core.observables import as_asset
from diffmc.core.product import Exercisable
from diffmc.exercise.american import American
from diffmc.exercise.bermudan import Bermudan
from diffmc.exercise.cancellable import Cancellable, as_redemption
from diffmc.exercise.future.cva import CVA
from diffmc.lifecycle.contracts import SEASONED, Terms
from diffmc.lifecycle.curves import ROLLED
from diffmc.lifecycle.history import History
from diffmc.lifecycle.notes import autocallable
from diffmc.lifecycle.rates import SEASONED_RATES, on_the_calendar, swaption_from
from diffmc.products.autocallable import Autocallable
from diffmc.products.basket import Basket, Rainbow
from diffmc.products.digital import Digital
from diffmc.products.european import European
from diffmc.products.portfolio import Portfolio
from diffmc.products.settled import Settled
from diffmc.products.swaption import Swaption
from diffmc.products.yield_spread import YieldSpreadOption

# Those that have paid all that they will by the last of their dates.
_ENDING = {*SEASONED, European, Digital, Basket, Rainbow, Swaption, YieldSpreadOption}


def _terms(waiting: Dated, history: History) -> Terms:
    return in_years(waiting._arguments, waiting._dates, history.today)


def _moved_terms(waiting: Dated, history: History) -> Terms:
    """With whatever it holds brought to today too."""
    terms = _terms(waiting, history)
    return {name: _moved(x, history) if waits(x) else x for name, x in terms.items()}


def _in_time(dates: Any, terms: Terms) -> Any:
    """For each date, whether its notice can still be given."""
    return dates >= as_duration("notice", terms.get("notice", 0), allow_zero=True) - 1e-9


def _is_over(thing: Any) -> bool:
    return isinstance(thing, Settled) and thing.payment == 0 and bool(thing.amount == 0)


def _portfolio(terms: Terms) -> Any:
    whole = Portfolio(**terms)
    kept = np.flatnonzero([not _is_over(part) for part in whole.products])
    if not len(kept):
        return Settled()
    return Portfolio([whole.products[i] for i in kept], hosted(whole.weights)[kept])


def _bermudan(waiting: Dated, history: History) -> Any:
    """It has not been exercised. A swaption's swap is what is left from the next date."""
    terms, inner = _terms(waiting, history), waiting._arguments["product"]
    dates = np.atleast_1d(terms["dates"])
    dates = dates[_in_time(dates, terms)]
    if isinstance(inner, Dated) and inner._make is Swaption and len(dates):
        swap = _terms(inner, history)
        start = dates[0] if swap["expiry"] < 0 else swap["expiry"]
        product = swaption_from(swap, start, history)
    else:
        product = _moved(inner, history)
    if _is_over(product):
        return product
    if not len(dates):  # all that may be left is an option's own expiry
        if not isinstance(product, Exercisable) or not _in_time(product.expiry, terms):
            return Settled()
        if not terms.get("notice"):
            return product
        dates = np.array([product.expiry])
    terms |= {"product": product, "dates": dates}
    return Bermudan(**terms)


def _holder(waiting: Dated, history: History) -> Any:
    """It has not been exercised, and nobody has defaulted."""
    terms = _moved_terms(waiting, history)
    if _is_over(terms["product"]):
        return terms["product"]
    if "dates" in terms:
        dates = np.atleast_1d(terms["dates"])
        if not (left := _in_time(dates, terms)).any():
            if waiting._make is Cancellable:
                return terms["product"]
            warn(
                f"CVA: its last date, {history.day(dates.max())}, has passed and its product has "
                "not ended, so no default is counted; give dates up to the last payment"
            )
            return Settled()
        if np.ndim(terms.get("redemption", 0)):
            terms["redemption"] = hosted(as_redemption(terms["redemption"], terms["dates"]))[left]
        terms["dates"] = dates[left]
    return waiting._make(**terms)


def _built(waiting: Dated, history: History) -> Any:
    make: Any = waiting._make
    if make is Bermudan:
        return _bermudan(waiting, history)
    if make in (American, Cancellable, CVA):
        return _holder(waiting, history)
    given = _moved_terms(waiting, history)
    call = inspect.signature(unwrapped(make)).bind(**given)
    call.apply_defaults()
    if make in ROLLED:
        return ROLLED[make](call.arguments)
    if make is Autocallable:
        return autocallable(call.arguments, history)
    if make in _ENDING:
        # A start of 0 is only the default, and does not mean that anything is due today.
        dates = (given.get(name) for name in make._dates if name != "start" or given.get(name))
        if max(np.max(np.asarray(x, float), initial=-np.inf) for x in dates if x is not None) < 0:
            return Settled()
    if make in SEASONED:
        own = history.of_asset(as_asset(call.arguments.get("asset")))
        return SEASONED[make](call.arguments, own)
    if make in SEASONED_RATES:
        return SEASONED_RATES[make](call.arguments, history)
    if make is Swaption:
        return Swaption(**on_the_calendar(Swaption, given, history))
    for name in waiting._dates:
        if (first := np.min(given[name])) < 0:
            raise ValueError(
                f"{make.__qualname__}'s {name} has {history.day(first)}, before today, and as_of "
                "does not know what that leaves of it. Write the rest as a new contract"
            )
    return _portfolio(given) if make is Portfolio else make(**given)


def _moved(thing: Any, history: History) -> Any:
    if isinstance(thing, Dated):
        return _built(thing, history)
    if holds_days(thing):
        times = years(as_days("thing", thing), history.today)[()]
        return type(thing)(times, thing.index) if axes_of(thing) else times
    if isinstance(thing, dict):
        return {name: _moved(x, history) for name, x in thing.items()}
    if not waits(thing) and not isinstance(thing, list | tuple):
        return thing
    moved = [_moved(x, history) for x in thing]
    if axes_of(thing):
        return type(thing)(moved, thing.index, object)
    return tuple(moved) if isinstance(thing, tuple) else moved


def as_of(thing: Any, today: Any, history: Any = None) -> Any:
    """The same thing in Act/365F years from ``today``, less what is past.

    Any date of a product, a curve or a surface may be a calendar date: ISO text, a ``date``, a
    ``datetime64``, or one of pandas's or QuantLib's. What holds such a date must come here before
    it is priced. A contract that is over comes back as one that is worth nothing.

    Args:
        thing: A product, a curve, a surface, a model that holds those, or bare dates. Or a list, a
            dict or a Series of any of them. Times that are already in years stay as they are.
        history: Past spots or rates: a Series or a dict by date, or a DataFrame with a column for
            each asset, in the model's order. Only rows before today are read, since today's spot is
            the model's.
    """
    return _moved(thing, History(as_day("today", today), history))
