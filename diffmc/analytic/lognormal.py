"""Options on a lognormal quantity: Black (1976), Black-Scholes (1973), Kemna-Vorst (1990)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from diffmc.core.arrays import broadcasting
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, checked_array
from diffmc.core.curve import Curve, accumulated, knots_of
from diffmc.core.inputs import (
    Numbers,
    as_array,
    as_choice,
    as_choices,
    as_date,
    as_dates,
    as_payment,
)
from diffmc.core.labels import check_same_order
from diffmc.core.nodes import fixing_weights
from diffmc.core.piecewise import Piecewise
from diffmc.core.special import safe_sqrt

Kinds = Any  # "call" or "put", or a list, NumPy array or pandas Series of them


def sign_of(kind: str | np.ndarray) -> Any:
    """−1 for a put, and otherwise 1."""
    return 1 - 2 * (kind == "put")


def _moneyness(forward: Array, strike: Array, deviation: Array) -> tuple[Array, Array, Array]:
    """Whether exercise is already decided, and otherwise ``d₁`` and ``d₂``."""
    certain = (deviation == 0) | (strike <= 0)
    spread = jnp.where(certain, 1, deviation)
    d1 = jnp.log(forward / jnp.where(certain, 1, strike)) / spread + spread / 2
    return certain, d1, d1 - spread


def lognormal_option(
    forward: Array, strike: Array, deviation: Array, kind: str | np.ndarray
) -> Array:
    """The undiscounted option on ``X``, with ``E[X] = forward`` and ``sd(log X) = deviation``."""
    if np.any(kind == "straddle"):
        call, put = (lognormal_option(forward, strike, deviation, k) for k in ("call", "put"))
        return call * (kind != "put") + put * (kind != "call")
    sign = sign_of(kind)
    certain, d1, d2 = _moneyness(forward, strike, deviation)
    option = sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * d2))
    return jnp.where(certain, jnp.maximum(sign * (forward - strike), 0), option)


def checked_rate(name: str, rate: Any) -> Array | Curve:
    return rate if isinstance(rate, Curve) else checked_array(name, rate, plausible=PLAUSIBLE_RATE)


def _vol(vol: Numbers) -> Array:
    return checked_array("vol", vol, at_least=0, plausible=PLAUSIBLE_VOL)


def check_broadcast(**arguments: Any) -> None:
    shapes = {
        name: np.shape(x if name == "kind" else as_array(name, x))
        for name, x in arguments.items()
        if not isinstance(x, Curve | Piecewise)
    }
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        got = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the arguments' shapes must broadcast; got {got}") from None
    check_same_order(**arguments)


def forward_and_discount(
    spot: Numbers, expiry: Numbers, rate: Any, dividend: Any, **others: Numbers
) -> tuple[Array, Array]:
    check_broadcast(spot=spot, expiry=expiry, rate=rate, dividend=dividend, **others)
    expiry = checked_array("expiry", expiry, at_least=0)
    interest = accumulated(checked_rate("rate", rate), expiry)
    growth = jnp.exp(interest - accumulated(checked_rate("dividend", dividend), expiry))
    return checked_array("spot", spot, above=0) * growth, jnp.exp(-interest)


@broadcasting
def black(
    *,
    forward: Numbers,
    strike: Numbers,
    expiry: Numbers,
    vol: Numbers,
    discount: Numbers = 1.0,
    kind: Kinds = "call",
) -> Array:
    """Black's price of a call, put or straddle on a forward. The numbers and ``kind`` broadcast.

    For a caplet, ``discount`` is the accrual times the bond that matures at payment; for a
    swaption it is the annuity.
    """
    check_broadcast(
        forward=forward, strike=strike, expiry=expiry, vol=vol, discount=discount, kind=kind
    )
    kind = as_choices("kind", kind, ("call", "put", "straddle"))
    forward, strike = checked_array("forward", forward, above=0), checked_array("strike", strike)
    deviation = _vol(vol) * safe_sqrt(checked_array("expiry", expiry, at_least=0))
    discount = checked_array("discount", discount, at_least=0)
    return discount * lognormal_option(forward, strike, deviation, kind)


@broadcasting
def black_scholes(
    *,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    vol: Numbers,
    rate: Numbers | Curve,
    dividend: Numbers | Curve = 0.0,
    kind: Kinds = "call",
) -> Array:
    """The Black-Scholes price of a European option. The numbers and ``kind`` broadcast."""
    forward, discount = forward_and_discount(
        spot, expiry, rate, dividend, strike=strike, vol=vol, kind=kind
    )
    return black(
        forward=forward, strike=strike, expiry=expiry, vol=vol, discount=discount, kind=kind
    )


@broadcasting
def digital(
    *,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    vol: Numbers,
    rate: Numbers | Curve,
    dividend: Numbers | Curve = 0.0,
    kind: Kinds = "call",
    pays: str = "cash",
) -> Array:
    """The Black-Scholes price of a digital that pays ``"cash"`` or the ``"asset"``."""
    sign = sign_of(as_choices("kind", kind, ("call", "put")))
    cash = as_choice("pays", pays, ("cash", "asset")) == "cash"
    forward, discount = forward_and_discount(
        spot, expiry, rate, dividend, strike=strike, vol=vol, kind=kind
    )
    strike = checked_array("strike", strike)
    deviation = _vol(vol) * safe_sqrt(as_array("expiry", expiry))
    certain, d1, d2 = _moneyness(forward, strike, deviation)
    chance = ndtr((d2 if cash else d1) * sign)
    return (
        discount
        * jnp.where(certain, (forward > strike) == (sign > 0), chance)
        * (1 if cash else forward)
    )


@broadcasting
def geometric_asian(
    *,
    spot: Numbers,
    strike: Numbers,
    fixings: Numbers | None = None,
    vol: Numbers,
    rate: Numbers | Curve,
    dividend: Numbers | Curve = 0.0,
    kind: str = "call",
    past: Numbers = (),
    payment: float | None = None,
    weights: Numbers | None = None,
    expiry: float | None = None,
) -> Array:
    """The Black-Scholes price of an option on the geometric mean of ``past`` and ``fixings``.

    With ``expiry`` in place of ``fixings``, the mean is continuous from today.
    """
    kind = as_choice("kind", kind, ("call", "put"))
    check_broadcast(spot=spot, strike=strike, vol=vol, rate=rate, dividend=dividend)
    spot, vol = checked_array("spot", spot, above=0), _vol(vol)
    rate, dividend = checked_rate("rate", rate), checked_rate("dividend", dividend)
    known = jnp.ravel(checked_array("past", past, above=0))
    if (fixings is None) == (expiry is None) or (
        fixings is None and (known.size or weights is not None)
    ):
        raise ValueError("give fixings, or for a continuous mean an expiry with no past or weights")
    if fixings is None:
        end = as_date("expiry", expiry)
        # The trapezoidal rule is exact between the curves' own times.
        times = np.unique(np.clip([0, *knots_of(rate), *knots_of(dividend), end], 0, end))
        gaps = np.diff(times, prepend=0, append=end)
        shares = jnp.asarray((gaps[1:] + gaps[:-1]) / 2 / end if end else np.ones(1))
        variance = jnp.asarray(end / 3)
    else:
        times = np.asarray(as_dates("fixings", fixings))
        shares = _shares(fixing_weights(weights, past, fixings), known.size + len(times))
        # The Brownian increment before a fixing counts in that fixing and in every later one.
        remaining = jnp.cumsum(shares[known.size :][::-1])[::-1]
        variance = (np.diff(times, prepend=0) * remaining**2).sum()
    before, ahead = shares[: known.size], shares[known.size :]
    mean_time = (ahead * times).sum()

    def averaged(curve: Array | Curve) -> Array:
        if isinstance(curve, Curve):
            return (ahead * accumulated(curve, times)).sum()
        return curve * mean_time

    mean = (before * jnp.log(known)).sum() + ahead.sum() * jnp.log(spot)
    mean += averaged(rate) - averaged(dividend) - vol**2 / 2 * mean_time
    deviation = vol * safe_sqrt(variance)
    forward = jnp.exp(mean + deviation**2 / 2)
    option = lognormal_option(forward, checked_array("strike", strike), deviation, kind)
    return jnp.exp(-accumulated(rate, as_payment(payment, times[-1]))) * option


def _shares(weights: Numbers | None, count: int) -> Array:
    given = jnp.ones(count) if weights is None else checked_array("weights", weights, at_least=0)
    if given.shape != (count,):
        raise ValueError(f"weights must have {count} entries; got shape {given.shape}")
    return given / given.sum()
