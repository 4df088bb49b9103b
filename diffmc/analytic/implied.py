"""Bachelier's formula, and the vols that Black's and Bachelier's imply.

The option that is out of the money is inverted through the logarithm of its price, which keeps its
digits however far out it is. Bisection finds the root, and two Newton steps from there polish it
and carry its derivatives.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

from diffmc.analytic.lognormal import Kinds, check_broadcast, sign_of
from diffmc.core.arrays import broadcasting, numpy_for
from diffmc.core.checked import Rule, apply_rules, checked_array
from diffmc.core.inputs import Numbers, as_array, as_choice, as_choices, check_type
from diffmc.core.labels import check_same_order
from diffmc.core.rows import with_nan_for_missing
from diffmc.core.special import normal_density, safe_sqrt

CONVENTIONS = ("black", "normal")

_HALVINGS = 26


def normal_option(gain: Array, deviation: Array) -> Array:
    """``E[(gain + deviation Z)⁺]``."""
    d = gain / jnp.where(deviation > 0, deviation, 1)
    return jnp.where(
        deviation > 0, gain * ndtr(d) + deviation * normal_density(d), jnp.maximum(gain, 0)
    )


def _sign(kind: Kinds) -> Numbers:
    return sign_of(as_choices("kind", kind, ("call", "put")))


@broadcasting
def bachelier(
    *,
    forward: Numbers,
    strike: Numbers,
    expiry: Numbers,
    vol: Numbers,
    discount: Numbers = 1.0,
    kind: Kinds = "call",
) -> Array:
    """The price of an option on a normal forward. The arguments are those of ``black``."""
    check_broadcast(
        forward=forward, strike=strike, expiry=expiry, vol=vol, discount=discount, kind=kind
    )
    gain = _sign(kind) * (checked_array("forward", forward) - checked_array("strike", strike))
    time = checked_array("expiry", expiry, at_least=0)
    deviation = checked_array("vol", vol, at_least=0) * safe_sqrt(time)
    return checked_array("discount", discount, at_least=0) * normal_option(gain, deviation)


def _log_tail(x: Array) -> Array:
    return log_ndtr(x, series_order=8)


def _log_black(distance: Array, deviation: Array) -> Array:
    """Of the price over the lesser of forward and strike, whose logs are ``distance`` apart."""
    d = deviation / 2 - distance / deviation
    first = _log_tail(d)
    return first + jnp.log(-jnp.expm1(distance + _log_tail(d - deviation) - first))


def _log_bachelier(distance: Array, deviation: Array) -> Array:
    d = distance / deviation
    log_density = -d * d / 2 - math.log(2 * math.pi) / 2
    return jnp.log(deviation) + log_density + jnp.log1p(-d * jnp.exp(_log_tail(-d) - log_density))


def _root(
    log_price: Callable[[Array, Array], Array], distance: Array, target: Array, most: Array
) -> Array:
    """The deviation, up to ``most``, at which the log price is ``target``."""
    fixed_distance, fixed_target, most = lax.stop_gradient((distance, target, most))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        too_high = log_price(fixed_distance, jnp.exp(middle)) > fixed_target
        return jnp.where(too_high, ends[0], middle), jnp.where(too_high, middle, ends[1])

    # No price that a float can hold is more than 40 deviations out.
    ends = jnp.log(jnp.maximum(fixed_distance / 40, 1e-14 * most)), jnp.log(most)
    x = lax.fori_loop(0, _HALVINGS, halve, ends)[1]
    for _ in range(2):
        value, slope = jax.jvp(lambda x: log_price(distance, jnp.exp(x)), (x,), (jnp.ones_like(x),))
        x -= (value - target) / slope
    return jnp.exp(x)


def implied_deviation(time_value: Array, forward: Array, strike: Array, convention: str) -> Array:
    """Vol × √expiry, from the undiscounted value beyond the intrinsic; 0 where that is ≤ 0."""
    time_value, forward, strike = jnp.broadcast_arrays(time_value, forward, strike)
    worthless = time_value < jnp.finfo(time_value.dtype).tiny
    # Written with `where`, since the derivative of `abs` is zero at the money.
    above = forward >= strike
    if convention == "normal":
        distance = jnp.where(above, forward - strike, strike - forward)
        value = jnp.where(worthless, 1, time_value)
        found = _root(_log_bachelier, distance, jnp.log(value), 3 * (value + distance))
    else:
        low, ratio = jnp.where(above, strike, forward), jnp.log(forward / strike)
        share = jnp.where(worthless, 0.1, time_value / low)
        found = _root(
            _log_black, jnp.where(above, ratio, -ratio), jnp.log(share), jnp.full_like(low, 40)
        )
        found *= jnp.where(share < 1, 1, jnp.nan)
    return jnp.where(worthless, 0, found)


def intrinsic_value(forward: Array, strike: Array, sign: Numbers) -> Array:
    """Its kink is on the same side as that of ``implied_deviation``, so that the two cancel."""
    xp = numpy_for(forward, strike, sign)
    return xp.where((forward >= strike) == (sign > 0), sign * (forward - strike), 0)


@broadcasting
def implied_vol(
    *,
    price: Numbers,
    forward: Numbers,
    strike: Numbers,
    expiry: Numbers,
    discount: Numbers = 1.0,
    kind: Kinds = "call",
    quoted_as: str = "black",
    strict: bool = True,
) -> Array:
    """The vol at which ``black``, or for ``quoted_as="normal"`` ``bachelier``, gives ``price``.

    The numbers and ``kind`` broadcast. A price outside the bounds that rule out arbitrage is
    refused, as is a number that is missing or out of range. With ``strict=False``, or inside
    ``jit``, such a row gives NaN and the others their vols. For a shifted Black vol, add the shift
    to the forward and the strike.
    """
    check_type("strict", strict, bool, "True or False")
    given = {
        "price": price,
        "forward": forward,
        "strike": strike,
        "expiry": expiry,
        "discount": discount,
    }
    check_same_order(**given, kind=kind)
    given = {name: with_nan_for_missing(x) for name, x in given.items()}
    check_broadcast(**given, kind=kind)
    black, sign = as_choice("quoted_as", quoted_as, CONVENTIONS) == "black", _sign(kind)
    least = 0 if black else -math.inf
    numbers, usable = [], jnp.asarray(True)
    for (name, x), low in zip(given.items(), (-math.inf, least, least, 0, 0), strict=True):
        x = checked_array(name, x, above=low) if strict else as_array(name, x)
        numbers.append(x)
        usable = jnp.logical_and(*jnp.broadcast_arrays(usable, (x > low) & (x < math.inf)))
    *numbers, usable, sign = jnp.broadcast_arrays(*numbers, usable, sign)
    if not strict:  # Harmless stand-ins keep a bad row out of the others' derivatives.
        numbers = [jnp.where(usable, x, 1) for x in numbers]
    price, forward, strike, time, discount = numbers
    intrinsic = intrinsic_value(forward, strike, sign)
    time_value = price / discount - intrinsic
    enough = time_value >= -8 * jnp.finfo(price.dtype).eps * jnp.where(
        intrinsic > 0, abs(forward) + abs(strike), 0
    )
    within = time_value < (jnp.minimum(forward, strike) if black else jnp.inf)
    if strict:
        bounds = [
            (enough, "at least the discounted intrinsic value"),
            (within | (sign < 0), "below the discounted forward"),
            (within | (sign > 0), "below the discounted strike"),
        ]
        apply_rules(Rule("price", price, holds, text) for holds, text in bounds)
    usable &= enough & within
    time_value = time_value if strict else jnp.where(usable, time_value, 0)
    vol = implied_deviation(time_value, forward, strike, quoted_as) / jnp.sqrt(time)
    # A product is NaN in its derivatives too, as a refusal inside `jit` must be.
    return vol * jnp.where(usable, 1, jnp.nan) if strict else jnp.where(usable, vol, jnp.nan)
