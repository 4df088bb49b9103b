"""What a path does between its steps, taken as a Brownian bridge in each.

For a step from ``y₀`` to ``y₁`` with variance ``v``, and distances ``a`` and ``b`` from a barrier,

    minimum  = (y₀ + y₁ − √((y₁ − y₀)² − 2 v log U)) / 2
    survival = 1 − exp(−2 a⁺ b⁺ / v).

Both are exact where ``y`` has constant drift and vol, as the logarithm of a Black-Scholes spot has.
Where the variance moves with the spot, they are taken in the coordinate of a ``Skew``.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from diffmc.core.arrays import prepend, running_product
from diffmc.core.breaks import indicator, kink, least, with_derivatives
from diffmc.core.corridor import KINK_WIDTH, staying_chance
from diffmc.core.inputs import as_choice
from diffmc.core.laws import coordinate
from diffmc.core.skew import Skew
from diffmc.core.special import log_normal_below, safe_sqrt, scaled_tail

PerStep = Float[Array, " steps"]

_DRAW_WIDTH = 0.25  # of a normal, over which derivatives spread a drawn passage
_FAR = 12.0  # beyond this the variance of the hitting time is lost to cancellation


class Bridges(eqx.Module):
    """One path over one interval, in the spot or its logarithm. Masks are 0 or 1.

    Attributes:
        start, end: Each step's ends. An end differs from the next start where the path jumps.
        variance: None if the path is to be seen on its steps alone.
        skew: How the variance moves with the path within each step, if it does.
        normal: An independent normal for each step, if an extreme or a passage is to be drawn.
        used: Which steps belong to the interval. The rest are padding.
        loose_start, loose_end: The ends that are random, and are shared with no other step.
        growth_start, growth_end: The interest from each end to the end of the interval.
        final: The value at the interval's end.
        loose_final: Whether that differs from the last step's end.
        vol_may_vanish: Whether only some steps may lack variance, and so jump at a barrier.
        times: When each step ends.
    """

    start: PerStep
    end: PerStep
    variance: PerStep | None
    skew: Skew | None
    normal: PerStep | None
    used: PerStep
    loose_start: PerStep
    loose_end: PerStep
    growth_start: PerStep
    growth_end: PerStep
    final: Array
    loose_final: Array
    log: bool = eqx.field(static=True)
    vol_may_vanish: bool = eqx.field(static=True)
    times: PerStep | None = None

    def _lamperti(self, y: Array) -> Array:
        return y if self.skew is None else self.skew.to_lamperti(y)

    def _extreme(self, sign: int) -> Array:
        """A draw of the spot's minimum, or for a negative sign of its maximum."""
        start, end = sign * self._lamperti(self.start), sign * self._lamperti(self.end)
        if self.variance is None or self.normal is None:
            first = self.used.argmax()
            lows, counts = jnp.append(start[first], end), jnp.append(self.used[first], self.used)
        else:
            reach = (end - start) ** 2 - 2 * self.variance * log_normal_below(sign * self.normal)
            lows, counts = (start + end - safe_sqrt(reach)) / 2, self.used
            lows = lows if self.skew is None else sign * self.skew.from_lamperti(sign * lows)
        final = sign * self.final
        lows = jnp.where(counts > 0, lows, final)
        kinked = least(jnp.append(lows, final), jnp.append(counts, self.loose_final) > 0)
        # The value is taken apart, since appending along the steps transposes every path.
        lowest = sign * with_derivatives(jnp.minimum(lows.min(), final), kinked)
        return jnp.exp(lowest) if self.log else lowest

    def _distances(self, barrier: Array, side: str) -> tuple[Array, Array, Array]:
        sign = 1 if as_choice("side", side, ("down", "up")) == "down" else -1
        level = coordinate(jnp.asarray(barrier, float), self.log)
        a, b = (self._lamperti(y) - self._lamperti(level) for y in (self.start, self.end))
        if self.skew is not None:  # rounding must not save a spot that starts on the barrier
            a = jnp.where(self.start == level, 0, a)
        return sign * a, sign * b, sign * (self.final - level)

    def _straight_chances(self, a: Array, b: Array, final: Array) -> tuple[Array, Array]:
        """As ``_chances``, for a path that is seen on its steps alone or has no variance."""
        last = jnp.where(self.loose_final > 0, indicator(final), 1)
        if self.variance is None:
            chances = jnp.where(self.loose_start > 0, indicator(a), 1) * indicator(b)
        else:
            chances = (
                indicator(jnp.minimum(a, b)) if self.vol_may_vanish else 1.0 * ((a > 0) & (b > 0))
            )
        return jnp.where(self.used > 0, chances, 1), last

    def _chances(self, a: Array, b: Array, final: Array, kinks: bool = True) -> tuple[Array, Array]:
        """The chance of surviving each step, and that of surviving the interval's last instant."""
        straight, last = self._straight_chances(a, b, final)
        if self.variance is None:
            return straight, last
        random = (self.variance > 0) & (self.used > 0)
        variance = jnp.where(random, self.variance, 1)
        safe_a, safe_b = jnp.maximum(a, 0), jnp.maximum(b, 0)
        bridged = -jnp.expm1(-2 * safe_a * safe_b / variance)
        if kinks:
            # Where two steps share an end, each vanishes as it nears the barrier, so their product
            # has no kink. A loose end has one.
            width = KINK_WIDTH * jnp.sqrt(variance)
            ends = jnp.where(self.loose_end > 0, safe_a * kink(b, width), 0)
            starts = jnp.where(self.loose_start > 0, safe_b * kink(a, width), 0)
            bridged += 2 * (ends + starts) / variance
        return jnp.where(random, self._drawn(bridged), straight), last

    def _drawn(self, chances: Array) -> Array:
        """With a ``normal``, 0 or 1 in place of each chance."""
        if self.normal is None:
            return chances
        sure = 16 * jnp.finfo(chances.dtype).eps
        level = ndtri(jnp.clip(chances, sure, 1 - sure))
        drawn = indicator(level - self.normal, width=_DRAW_WIDTH)
        return jnp.where(chances < sure, 0, jnp.where(chances > 1 - sure, 1, drawn))

    def _by(self, dates: Array, chances: Array, last: Array) -> Array:
        """From the chances of surviving each step, that of surviving until each date."""
        if self.times is None:
            raise TypeError("for future values, the model's Bridges must have their times")
        late = self.times[None] > dates[:, None] * (1 + 4 * jnp.finfo(dates.dtype).eps) + 1e-10
        alive = prepend(1, running_product(chances))[(~late).sum(1)]
        return alive * jnp.where((late * self.used[None]).any(1), 1, last)

    def survival(self, barrier: Array, side: str) -> Array:
        """The chance that the spot never reached a barrier that lies ``"down"`` or ``"up"``."""
        chances, last = self._chances(*self._distances(barrier, side))
        return running_product(chances)[-1] * last

    def survival_between(self, lower: Array, upper: Array) -> Array:
        """The chance that the spot reached neither barrier.

        It is not the product of the two one-sided chances, unless the steps are short.
        """
        chances, last = self._chances_between(lower, upper)
        return running_product(chances)[-1] * last

    def _survival_by(self, dates: Array, barrier: Array, side: str) -> Array:
        return self._by(dates, *self._chances(*self._distances(barrier, side)))

    def _chances_between(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        down, up = self._distances(lower, "down"), self._distances(upper, "up")
        # On the steps alone, and in a step without variance, only the nearer barrier matters.
        a, b, final = (jnp.minimum(x, y) for x, y in zip(down, up, strict=True))
        chances, last = self._straight_chances(a, b, final)
        if self.variance is not None:
            random = (self.variance > 0) & (self.used > 0)
            deviation = jnp.sqrt(jnp.where(random, self.variance, 1))
            a, b, width = (x / deviation for x in (down[0], down[1], down[0] + up[0]))
            bridged = staying_chance(a, b, width, self.loose_start, self.loose_end)
            chances = jnp.where(random, self._drawn(bridged), chances)
        return chances, last

    def touch(self, barrier: Array, side: str) -> Array:
        """The mean of a unit that is paid at the first hit and earns interest to the end."""
        return self._touch(barrier, side, 1.0, 1.0)

    def _spot_at_touch(self, barrier: Array, side: str) -> Array:
        """The same for the spot, which is beyond the barrier if it began there or has jumped."""
        a, level = self._distances(barrier, side)[0], jnp.exp if self.log else jnp.asarray
        return self._touch(
            barrier, side, jnp.where(a > 0, barrier, level(self.start)), level(self.final)
        )

    def _touch(self, barrier: Array, side: str, amounts: Any, final_amount: Any) -> Array:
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
        return (alive[:-1] * early * amounts).sum() + alive[-1] * (1 - last) * final_amount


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
