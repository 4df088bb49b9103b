"""A path of several assets that is drawn so as never to reach a level with all of them.

This is one-step survival (Alm, Harrach, Harrach and Keller, 2013). Each move is split into one
normal that raises every asset, and the rest. Given the rest, the worst asset reaches a level on a
half-line of that normal. So the chance is known, and the normal can be drawn from the other half.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float

from diffmc.core.arrays import nonzero, running_product
from diffmc.core.breaks import indicator, least
from diffmc.core.laws import Law
from diffmc.core.special import quantile

Logs = Float[Array, "*dates assets"]
_LEAST_RISE = 0.05  # of an asset's deviation. Less would leave its jump nearly as sharp.
_RAREST = 0.01  # a side that has no chance may have a derivative


def eased(level: Array) -> Array:
    """So that a spot which is at a level today reaches it, however their quotient is rounded."""
    return level * (1 - 4 * jnp.finfo(level.dtype).eps)


def all_reach(gaps: Float[Array, "*dates assets"]) -> Array:
    """Whether no gap is positive. A product, so that each asset's jump is seen on its own."""
    return running_product(1 - indicator(gaps.T))[-1]


class Move(NamedTuple):
    """The logarithms of the spots move by ``drift + rise × normal``.

    Where no normal raises them all, ``rise`` is zero and the drift is the whole move.
    """

    drift: Logs
    rise: Logs
    normal: Array

    @staticmethod
    def of(law: Law) -> "Move":
        """One for each of the law's dates."""
        assert law.origin is not None
        dates, normals = len(law.normals), law.normals[:, None]
        loadings = law.loadings.reshape(dates, -1, normals.shape[-1])
        fixed = lax.stop_gradient(loadings)
        deviations = jnp.linalg.norm(fixed, axis=2)
        direction = (fixed / nonzero(deviations)[..., None]).sum(1)
        direction /= nonzero(jnp.linalg.norm(direction, axis=1, keepdims=True))
        rise, normal = (loadings * direction[:, None]).sum(2), (direction * law.normals).sum(1)
        rise = jnp.where((rise > _LEAST_RISE * deviations).all(1, keepdims=True), rise, 0)
        whole = (law.mean - law.origin).reshape(dates, -1) + (loadings * normals).sum(2)
        return Move(whole - rise * normal[:, None], rise, normal)

    @property
    def _is_random(self) -> Array:
        return self.rise[0] > 0

    def chances(
        self, start: Logs, level: Logs, applies: Array | None = None
    ) -> tuple[Array, Array]:
        """That some asset ends below the level, and that none does.

        Where ``applies`` is 0, the level is out of reach.
        """
        if applies is not None:
            short, reached = self.chances(start, level)
            return jnp.where(applies > 0, short, 1), jnp.where(applies > 0, reached, 0)
        gaps, random = level - (start + self.drift), self._is_random
        needed, known = -least(-gaps / jnp.where(random, self.rise, 1)), all_reach(gaps)
        return jnp.where(random, ndtr(needed), 1 - known), jnp.where(random, ndtr(-needed), known)

    def _end(self, start: Logs, below: Array, above: Array) -> Logs:
        return start + self.drift + self.rise * quantile(below, above)

    def short_of(
        self, start: Logs, level: Logs, applies: Array | None = None
    ) -> tuple[Array, Logs]:
        """The chance that all end at the level or above, and an end given that they do not."""
        short, reached = self.chances(start, level, applies)
        below, above = short * ndtr(self.normal), reached + short * ndtr(-self.normal)
        return reached, self._end(start, below, above)

    def either_side(
        self, start: Logs, lower: Logs, upper: Logs, applies: Array | None = None
    ) -> tuple[Array, Array, Logs]:
        """An end's weights as one short of ``lower`` and as one short of ``upper``, and the end.

        The side is chosen by a chance that is held fixed, so no derivative takes an end across.
        ``applies`` is for ``upper``.
        """
        low, (short, reached) = self.chances(start, lower)[0], self.chances(start, upper, applies)
        share = jnp.clip(lax.stop_gradient(low / nonzero(short)), _RAREST, 1 - _RAREST)
        place = ndtr(self.normal)
        under = place < share
        weight = jnp.where(under, low / share, (short - low) / (1 - share))
        below = low + weight * (place - share)
        end, random = self._end(start, below, reached + (short - below)), self._is_random
        return jnp.where(random, under * weight, low), jnp.where(random, weight, short), end
