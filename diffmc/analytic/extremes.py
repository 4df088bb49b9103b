"""Continuously watched barriers and lookbacks under Black-Scholes, with constant rates.

Both come from the reflection principle: Merton (1973) and Reiner and Rubinstein (1991) for
barriers, Goldman, Sosin and Gatto (1979) and Conze and Viswanathan (1991) for lookbacks.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from diffmc.analytic.lognormal import check_broadcast, lognormal_option
from diffmc.core.arrays import broadcasting
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, checked_array
from diffmc.core.inputs import Numbers, as_choice
from diffmc.core.special import normal_density

KNOCKS = ("down-and-out", "down-and-in", "up-and-out", "up-and-in")


class _Market(NamedTuple):
    spot: Array
    deviation: Array
    interest: Array  # rate × expiry
    carry: Array  # (rate − dividend) × expiry

    @staticmethod
    def of(
        spot: Numbers,
        expiry: Numbers,
        vol: Numbers,
        rate: Numbers,
        dividend: Numbers,
        **rest: Numbers,
    ) -> "_Market":
        check_broadcast(spot=spot, expiry=expiry, vol=vol, rate=rate, dividend=dividend, **rest)
        time = checked_array("expiry", expiry, above=0)
        interest = time * checked_array("rate", rate, plausible=PLAUSIBLE_RATE)
        carry = interest - time * checked_array("dividend", dividend, plausible=PLAUSIBLE_RATE)
        deviation = checked_array("vol", vol, above=0, plausible=PLAUSIBLE_VOL) * jnp.sqrt(time)
        return _Market(checked_array("spot", spot, above=0), deviation, interest, carry)


def _discounted_hit(distance: Array, drift: Array, interest: Array) -> Array:
    """``E[exp(−interest τ); τ ≤ 1]`` for a unit Brownian motion that drifts away from a barrier."""
    square = drift**2 + 2 * interest
    real = square > 1e-8
    root = jnp.sqrt(jnp.where(real, square, 1))
    closed = sum(
        jnp.exp(distance * (sign * root - drift) + log_ndtr(-distance - sign * root))
        for sign in (1, -1)
    )
    # A negative rate can make that root imaginary. By parts, the value is then an integral of the
    # driftless chance of a hit by τ = u², which is smooth.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    u, k = (nodes + 1) / 2, jnp.where(real, 0, square / 2)
    hit = 2 * ndtr(-distance[..., None] / u) * jnp.exp(-k[..., None] * u**2)
    driftless = 2 * ndtr(-distance) * jnp.exp(-k) + k * (hit * u * weights).sum(-1)
    return jnp.where(real, closed, jnp.exp(-jnp.where(real, 0, distance * drift)) * driftless)


@broadcasting
def barrier(
    *,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    barrier: Numbers,
    knock: str,
    vol: Numbers,
    rate: Numbers,
    dividend: Numbers = 0.0,
    kind: str = "call",
    rebate: Numbers = 0.0,
) -> Array:
    """The price of a continuously watched ``Barrier``. The numbers broadcast."""
    safe = 1 if as_choice("knock", knock, KNOCKS).startswith("down") else -1
    paying = 1 if as_choice("kind", kind, ("call", "put")) == "call" else -1
    terms = {"strike": strike, "barrier": barrier, "rebate": rebate}
    spot, deviation, interest, carry = _Market.of(spot, expiry, vol, rate, dividend, **terms)
    strike, rebate = checked_array("strike", strike), checked_array("rebate", rebate)
    level = checked_array("barrier", barrier, above=0)
    distance = safe * jnp.log(spot / level) / deviation
    breached, distance = distance <= 0, jnp.maximum(distance, 0)
    drift = safe * (carry / deviation - deviation / 2)

    def surviving(bound: Array, growth: Array) -> Array:
        """The chance of surviving to end beyond ``bound``, with ``growth`` added to the drift."""
        end, pull = safe * jnp.log(bound / level) / deviation, drift + growth
        mirrored = jnp.exp(log_ndtr(pull - distance - end) - 2 * distance * pull)
        return ndtr(pull + distance - end) - mirrored

    forward = spot * jnp.exp(carry)

    def linear(bound: Array) -> Array:
        return forward * surviving(bound, safe * deviation) - strike * surviving(bound, 0 * drift)

    positive = jnp.maximum(strike, 1e-30 * level)
    beyond = linear(safe * jnp.maximum(safe * positive, safe * level))
    alive = jnp.where(breached, 0, surviving(level, 0 * drift))
    kept = jnp.where(breached, 0, paying * (beyond if paying == safe else linear(level) - beyond))
    if knock.endswith("in"):
        whole = lognormal_option(forward, strike, deviation, kind)
        return jnp.exp(-interest) * (whole - kept + rebate * alive)
    hit = _discounted_hit(*jnp.broadcast_arrays(distance, drift, interest))
    return jnp.exp(-interest) * kept + rebate * jnp.where(breached, 1, hit)


def _reflected(market: _Market, level: Array, sign: int) -> Array:
    """What watching all the way adds to a European option struck at ``level``, undiscounted.

    It is ``S ∫ exp(p x) Φ(−sign (x + μ)/s) dx`` beyond ``log(level/S)``, with ``p = 2 carry/s²``.
    """
    spot, deviation, _, carry = market
    power, start = 2 * carry / deviation**2, jnp.log(level / spot)
    d = (start + carry) / deviation - deviation / 2
    flat = abs(power) < 1e-4
    p = jnp.where(flat, 1, power)
    closed = jnp.exp(carry) * ndtr(-sign * (d - p * deviation))
    closed = sign * (closed - jnp.exp(p * start + log_ndtr(-sign * d))) / p
    # As the carry vanishes, that is a difference over zero. Here is its series to first order.
    x = sign * d
    first = normal_density(x) - x * ndtr(-x)
    second = ((1 + x * x) * ndtr(-x) - x * normal_density(x)) / 2
    series = deviation * (first + power * (start * first + sign * deviation * second))
    return spot * jnp.where(flat, series, closed)


@broadcasting
def lookback(
    *,
    spot: Numbers,
    strike: Numbers | None,
    expiry: Numbers,
    vol: Numbers,
    rate: Numbers,
    dividend: Numbers = 0.0,
    kind: str = "call",
    extreme: Numbers | None = None,
) -> Array:
    """The price of a continuously watched ``Lookback``. The numbers broadcast."""
    call = as_choice("kind", kind, ("call", "put")) == "call"
    sign = -1 if call == (strike is None) else 1  # 1 for the maximum
    terms = {"strike": strike, "extreme": extreme}
    given = {name: checked_array(name, x, above=0) for name, x in terms.items() if x is not None}
    market = _Market.of(spot, expiry, vol, rate, dividend, **{name: terms[name] for name in given})
    level = market.spot
    for bound in given.values():
        level = jnp.where(sign * bound >= sign * level, bound, level)
    forward = market.spot * jnp.exp(market.carry)
    excess = lognormal_option(forward, level, market.deviation, "call" if sign > 0 else "put")
    excess += _reflected(market, level, sign)
    return jnp.exp(-market.interest) * (excess + sign * (level - given.get("strike", forward)))
