"""Continuously watched double barriers under Black-Scholes, with constant rates.

The density of the paths that survive is a sum of images (Kunitomo and Ikeda, 1992), or a sine
series (Hui, 1996). The first converges quickly in a wide corridor, and the second in a narrow one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from diffmc.analytic.extremes import _Market
from diffmc.core.arrays import broadcasting
from diffmc.core.checked import checked_array
from diffmc.core.inputs import Numbers, as_choice

_NARROW = 2.0  # deviations; on either side of it, the terms below reach float64's precision
_IMAGES = np.arange(-3.0, 4.0)
_SINES = np.arange(1.0, 7.0)


def as_payout(pays: str, strike: Numbers | None) -> str:
    if as_choice("pays", pays, ("vanilla", "cash", "asset")) == "vanilla" and strike is None:
        raise ValueError("strike may be None only if pays is 'cash' or 'asset'; got 'vanilla'")
    return pays


def _scaled_mass(log_scale: Array, low: Array, high: Array) -> Array:
    """``exp(log_scale) (Φ(high) − Φ(low))``, where the first factor alone may overflow."""
    sign = jnp.where(low + high > 0, -1, 1)
    above, below = (jnp.exp(log_scale + log_ndtr(sign * x)) for x in (high, low))
    return sign * (above - below)


def _surviving(*numbers: Array) -> Array:
    """The chance that a unit Brownian motion stays in ``(0, width)``, and ends in a range."""
    columns = [x[..., None] for x in jnp.broadcast_arrays(*numbers)]
    start, drift, width, low, high = columns
    narrow, row = width < _NARROW, (None,) * (width.ndim - 1)

    def images(centres: Array) -> Array:
        ends = low - centres - drift, high - centres - drift
        return _scaled_mass(drift * (centres - start), *ends).sum(-1)

    shifts = 2 * width * _IMAGES[row]
    wide = images(shifts + start) - images(shifts - start)

    start, drift, width, low, high = (jnp.where(narrow, x, 1) for x in columns)
    k = np.pi * _SINES[row] / width

    def integral(x: Array) -> Array:
        size = jnp.exp(drift * (x - start) - (drift**2 + k**2) / 2) / (drift**2 + k**2)
        return size * (drift * jnp.sin(k * x) - k * jnp.cos(k * x))

    sines = (2 / width * jnp.sin(k * start) * (integral(high) - integral(low))).sum(-1)
    return jnp.where(narrow[..., 0], sines, wide)


@broadcasting
def double_barrier(
    *,
    spot: Numbers,
    strike: Numbers | None,
    expiry: Numbers,
    lower: Numbers,
    upper: Numbers,
    vol: Numbers,
    rate: Numbers,
    dividend: Numbers = 0.0,
    knock: str = "out",
    kind: str = "call",
    pays: str = "vanilla",
) -> Array:
    """The price of a continuously watched ``DoubleBarrier``. The numbers broadcast."""
    as_choice("knock", knock, ("out", "in"))
    as_payout(pays, strike)
    sign = 1 if as_choice("kind", kind, ("call", "put")) == "call" else -1
    terms = {"lower": lower, "upper": upper, "strike": 0.0 if strike is None else strike}
    spot, deviation, interest, carry = _Market.of(spot, expiry, vol, rate, dividend, **terms)
    lower, upper = checked_array("lower", lower, above=0), checked_array("upper", upper, above=0)
    lower, upper, level = jnp.broadcast_arrays(
        lower, upper, checked_array("strike", terms["strike"])
    )
    gap = checked_array("upper − lower", upper - lower, above=0)
    sign = 1 if strike is None else sign  # a digital call struck at zero always pays

    def height(x: Array) -> Array:
        return jnp.log(x / lower) / deviation

    def value(chance: Array, share: Array) -> Array:
        asset = spot * jnp.exp(carry) * share
        return {"cash": chance, "asset": asset, "vanilla": sign * (asset - level * chance)}[pays]

    inside, width = (spot > lower) & (spot < upper), jnp.log1p(gap / lower) / deviation
    start = jnp.where(inside, height(spot), width / 2)
    cut = jnp.where(level >= upper, width, height(jnp.where(level > lower, level, lower)))
    paying = (cut, width) if sign > 0 else (0 * cut, cut)
    drifts = [carry / deviation + half * deviation for half in (-0.5, 0.5)]
    kept = value(*(_surviving(start, drift, width, *paying) for drift in drifts))
    # This is zero once the spot is outside, unless an input was invalid and so is NaN.
    kept = jnp.where(inside, kept, 0 * kept)
    if knock == "in":
        reach = jnp.log(spot / jnp.where(level > 0, level, spot)) / deviation
        ends = (jnp.where(level > 0, ndtr(sign * (reach + drift)), sign > 0) for drift in drifts)
        kept = value(*ends) - kept
    return jnp.exp(-interest) * kept
