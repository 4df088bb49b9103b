"""What a path does between its steps, taken as a Brownian bridge in each.

For a step from ``y₀`` to ``y₁`` with variance ``v``, and distances ``a`` and ``b`` from a barrier,

    minimum  = (y₀ + y₁ − √((y₁ − y₀)² − 2 v log U)) / 2
    survival = 1 − exp(−2 a⁺ b⁺ / v).

Both are exact where ``y`` has constant drift and vol, as the logarithm of a Black-Scholes spot has.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr
from jaxtyping import Float

from diffmc.core.arrays import prepend, running_product
from diffmc.core.inputs import as_choice
from diffmc.core.jumps import indicator, kink, least
from diffmc.core.laws import coordinate
from diffmc.core.special import safe_sqrt, scaled_tail

PerStep = Float[Array, " steps"]

_KINK_WIDTH = 0.06  # as a share of the step's deviation
_FAR = 12.0  # beyond this the variance of the hitting time is lost to cancellation


class Bridges(eqx.Module):
    """One path over one interval, in the spot or its logarithm. Masks are 0 or 1.

    Attributes:
        start, end: Each step's ends. An end differs from the next start where the path jumps.
        variance: None if the path is to be seen on its steps alone.
        normal: An independent normal for each step, where one is needed.
        used: Which steps belong to the interval. The rest are padding.
        loose_start, loose_end: The ends that are random, and are shared with no other step.
        growth_start, growth_end: The interest from each end to the end of the interval.
        final: The value at the interval's end.
        loose_final: Whether that differs from the last step's end.
        rests: Whether a step may lack variance while others have some, and so jump at a barrier.
    """

    start: PerStep
    end: PerStep
    variance: PerStep | None
    normal: PerStep | None
    used: PerStep
    loose_start: PerStep
    loose_end: PerStep
    growth_start: PerStep
    growth_end: PerStep
    final: Array
    loose_final: Array
    log: bool = eqx.field(static=True)
    rests: bool = eqx.field(static=True)

    def _extreme(self, sign: int) -> Array:
        """A draw of the spot's minimum, or for a negative sign of its maximum."""
        start, end = sign * self.start, sign * self.end
        if self.variance is None or self.normal is None:
            lows, counts = jnp.append(start[0], end), jnp.append(self.used[0], self.used)
        else:
            reach = (end - start) ** 2 - 2 * self.variance * log_ndtr(sign * self.normal)
            lows, counts = (start + end - safe_sqrt(reach)) / 2, self.used
        lows = jnp.append(jnp.where(counts > 0, lows, sign * self.final), sign * self.final)
        lowest = sign * least(lows, jnp.append(counts, self.loose_final) > 0)
        return jnp.exp(lowest) if self.log else lowest

    def _distances(self, barrier: Array, side: str) -> tuple[Array, Array, Array]:
        sign = 1 if as_choice("side", side, ("down", "up")) == "down" else -1
        level = coordinate(jnp.asarray(barrier, float), self.log)
        return sign * (self.start - level), sign * (self.end - level), sign * (self.final - level)

    def _chances(self, a: Array, b: Array, final: Array, kinks: bool = True) -> tuple[Array, Array]:
        """The chance of surviving each step, and that of surviving the interval's last instant."""
        last = jnp.where(self.loose_final > 0, indicator(final), 1)
        if self.variance is None:
            chances = jnp.where(self.loose_start > 0, indicator(a), 1) * indicator(b)
            return jnp.where(self.used > 0, chances, 1), last
        random = self.variance > 0
        variance = jnp.where(random, self.variance, 1)
        safe_a, safe_b = jnp.maximum(a, 0), jnp.maximum(b, 0)
        bridged = -jnp.expm1(-2 * safe_a * safe_b / variance)
        if kinks:
            # Where two steps share an end, each vanishes as it nears the barrier, so their product
            # has no kink. A loose end has one.
            width = _KINK_WIDTH * jnp.sqrt(variance)
            ends = jnp.where(self.loose_end > 0, safe_a * kink(b, width), 0)
            starts = jnp.where(self.loose_start > 0, safe_b * kink(a, width), 0)
            bridged += 2 * (ends + starts) / variance
        straight = indicator(jnp.minimum(a, b)) if self.rests else (a > 0) & (b > 0)
        chances = jnp.where(random, bridged, straight)
        return jnp.where(self.used > 0, chances, 1), last

    def survival(self, barrier: Array, side: str) -> Array:
        """The chance that the spot never reached a barrier that lies ``"down"`` or ``"up"``."""
        chances, last = self._chances(*self._distances(barrier, side))
        return running_product(chances)[-1] * last

    def touch(self, barrier: Array, side: str) -> Array:
        """The mean of a unit that is paid at the first hit and earns interest to the end."""
        a, b, final = self._distances(barrier, side)
        chances, last = self._chances(a, b, final)
        alive = prepend(1, running_product(chances))
        if self.variance is None:
            growth = jnp.where(a > 0, self.growth_end, self.growth_start)
        else:
            mean, variance = _hitting_time(a, b, self.variance)
            interest = self.growth_start - self.growth_end
            growth = self.growth_start - interest * mean + interest**2 * variance / 2
        # The interest within the step has a kink of its own at the barrier, which cancels that of
        # the chance. So it takes the chance without the kinks that derivatives can see.
        plain = 1 - self._chances(a, b, final, kinks=False)[0]
        at_the_end = jnp.exp(self.growth_end)
        early = (1 - chances) * at_the_end + plain * (jnp.exp(growth) - at_the_end)
        return (alive[:-1] * early).sum() + alive[-1] * (1 - last)


def _hitting_time(a: Array, b: Array, variance: Array) -> tuple[Array, Array]:
    """Given a hit, the mean and variance of its time as a share of the step.

    With ``α``, ``β`` the ends' distances in deviations, ``c = α + β`` and Mills's ratio ``R(c)``,
    the first two moments are ``α R`` and ``α (((1 − c²) R + c)/2 − β (1 − c R))``.
    """
    floor = 1e-12 * (a * a + b * b) + 1e-24
    deviation = jnp.sqrt(jnp.maximum(variance, floor))
    alpha, beta = jnp.maximum(a, 0) / deviation, abs(b) / deviation
    c = alpha + beta
    near, far = jnp.minimum(c, _FAR), jnp.maximum(c, _FAR)
    mills = math.sqrt(2 * math.pi) * scaled_tail(near)
    second = alpha * (((1 - near**2) * mills + near) / 2 - beta * (1 - near * mills))
    series = (1 - far**-2 * (1 - 3 * far**-2 * (1 - 5 * far**-2))) / far
    mean = alpha * jnp.where(c < _FAR, mills, series)
    return mean, jnp.where(c < _FAR, second - mean**2, alpha / far * beta / far**3)
