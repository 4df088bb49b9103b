"""What is left of each contract, given its terms in years from today and the spots so far.

What is fixed or paid today is still to come, and its fixing is the model's spot. Terms are the
constructor's arguments, with its defaults.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffmc.core.inputs import as_array, as_static
from diffmc.core.modules import edited
from diffmc.core.product import Product
from diffmc.lifecycle.history import History
from diffmc.products.asian import Asian
from diffmc.products.barrier import Barrier
from diffmc.products.digital import Digital
from diffmc.products.double_barrier import DoubleBarrier
from diffmc.products.european import European
from diffmc.products.forward_start import ForwardStart
from diffmc.products.lookback import Lookback
from diffmc.products.payoff import Payoff
from diffmc.products.payouts import vanilla
from diffmc.products.settled import Settled

Terms = dict[str, Any]


def _made(cls: Any, terms: Terms, /, **changes: Any) -> Any:
    return cls(**terms | changes)


def known_term(terms: Terms, name: str) -> np.ndarray:
    """A term that decides what has happened, and so cannot be traced."""
    return as_static(f"a seasoned contract's {name}", terms[name], [0, 1])


def split_at_today(dates: Any) -> tuple[np.ndarray, np.ndarray]:
    dates = np.atleast_1d(np.asarray(dates, float))
    return dates[dates < 0], dates[dates >= 0]


def watched_from(terms: Terms) -> float | None:
    """When continuous watching began; None if that is not stated, so the whole history counts."""
    stated = isinstance(terms["start"], np.ndarray) or terms["start"] < 0  # a date became an array
    return float(terms["start"]) if stated else None


def _watched(asker: str, terms: Terms, history: History) -> tuple[np.ndarray, Terms | None]:
    """The spots that have been watched, and the terms for the rest; None if none is left."""
    if terms["monitoring"] is None:
        return history.since(asker, watched_from(terms))[1], terms
    gone, left = split_at_today(terms["monitoring"])
    return history.on(asker, gone)[:, 0], terms | {"monitoring": left} if len(left) else None


def _european(terms: Terms, strike: Any, kind: str) -> European:
    return European(strike, terms["expiry"], kind, asset=terms["asset"])


def _unconditional(terms: Terms) -> Product:
    """A barrier option's payout, once no barrier bears on it."""
    strike, expiry, kind, pays = (terms[name] for name in ("strike", "expiry", "kind", "pays"))
    if strike is None:
        return Settled(1.0, expiry) if pays == "cash" else _european(terms, 0.0, "call")
    if pays == "vanilla":
        return _european(terms, strike, kind)
    return Digital(strike, expiry, kind, pays, asset=terms["asset"])


def _knocked(kind: type[Product], terms: Terms, left: Terms | None, hit: bool) -> Product:
    if not hit and left is not None:
        return kind(**left)
    # The option is live if a knock-in was hit, or a knock-out has passed its last date unhit.
    if hit == terms["knock"].endswith("in"):
        return _unconditional(terms)
    return Settled() if hit else Settled(terms.get("rebate", 0.0), terms["expiry"])


def barrier(terms: Terms, history: History) -> Product:
    seen, left = _watched("Barrier", terms, history)
    sign = 1 if terms["knock"].startswith("down") else -1
    hit = len(seen) > 0 and (sign * (seen - known_term(terms, "barrier")) <= 0).any()
    return _knocked(Barrier, terms, left, bool(hit))


def double_barrier(terms: Terms, history: History) -> Product:
    seen, left = _watched("DoubleBarrier", terms, history)
    hit = len(seen) and (
        seen.min() <= known_term(terms, "lower") or seen.max() >= known_term(terms, "upper")
    )
    return _knocked(DoubleBarrier, terms, left, bool(hit))


def lookback(terms: Terms, history: History) -> Product:
    seen, left = _watched("Lookback", terms, history)
    strike, kind = terms["strike"], terms["kind"]
    if not len(seen):
        return Lookback(**terms)
    sign = 1 if (kind == "call") == (strike is None) else -1
    extreme = sign * (sign * seen).min()
    if terms["extreme"] is not None:
        extreme = sign * jnp.minimum(sign * extreme, sign * as_array("extreme", terms["extreme"]))
    if left is not None:
        return Lookback(**left | {"extreme": extreme})
    if strike is None:
        return _european(terms, extreme, kind)
    return Settled(vanilla(kind, extreme, as_array("strike", strike)), terms["expiry"])


def forward_start(terms: Terms, history: History) -> Product:
    if terms["start"] >= 0:
        return ForwardStart(**terms)
    spot = history.on("ForwardStart", terms["start"]).item()
    return _european(terms, as_array("moneyness", terms["moneyness"]) * spot, terms["kind"])


def _average_so_far(terms: Terms, history: History, end: float) -> float:
    """By the trapezoidal rule, with the first and last spots held to the ends."""
    start, geometric = float(terms["start"]), terms["average"] == "geometric"
    times, spots = history.since("Asian", start, end)
    points = np.r_[start, times[times < end], end]
    values = np.interp(points, times, np.log(spots) if geometric else spots)
    mean = np.trapezoid(values, points) / (end - start)
    return float(np.exp(mean) if geometric else mean)


def asian(terms: Terms, history: History) -> Product:
    expiry = terms["expiry"]
    if terms["fixings"] is None:
        if terms["start"] >= 0 or np.size(terms["past"]):
            return Asian(**terms)
        past = np.array([_average_so_far(terms, history, min(expiry, 0))])
        left: Terms = terms | {"past": past} | ({"fixings": (), "start": 0.0} if expiry < 0 else {})
    else:
        gone, fixings = split_at_today(terms["fixings"])
        past = np.append(known_term(terms, "past"), history.on("Asian", gone))
        left = terms | {"fixings": fixings, "past": past}
        expiry = max([*gone, *fixings], default=-np.inf) if expiry is None else expiry
    if expiry >= 0:
        return Asian(**left)
    if terms["strike"] is not None:
        return _made(Asian, left, expiry=None)
    # A floating strike, with only the payment to come: the last spot is a strike for the mean.
    opposite = "put" if terms["kind"] == "call" else "call"
    strike = history.on("Asian", expiry).item()
    return _made(Asian, left, strike=strike, kind=opposite, expiry=None)


def _after(fn: Callable[..., Any], known: np.ndarray, spots: Any, *params: Any) -> Any:
    if spots.size // len(spots) != known.shape[1]:
        raise ValueError(
            f"Payoff needs a history of the model's {spots.size // len(spots)} asset(s); got "
            f"{known.shape[1]} column(s)"
        )
    return fn(jnp.concatenate([known.reshape(-1, *spots.shape[1:]), spots]), *params)


def payoff(terms: Terms, history: History) -> Product:
    """Its function still sees a spot for each of its dates."""
    gone, dates = split_at_today(terms["dates"])
    if not len(gone):
        return Payoff(**terms)
    known = history.on("Payoff", gone, None)
    left = _made(Payoff, terms, fn=functools.partial(_after, terms["fn"], known), dates=dates)
    # With these labels it refuses a model whose assets are in another order than the history's.
    labels = (history.assets.labels,) * history.assets.is_labelled + (left._labels or ())
    return edited(left, _labels=labels or None)


SEASONED: dict[Any, Callable[[Terms, History], Product]] = {
    Asian: asian,
    Barrier: barrier,
    DoubleBarrier: double_barrier,
    ForwardStart: forward_start,
    Lookback: lookback,
    Payoff: payoff,
}
