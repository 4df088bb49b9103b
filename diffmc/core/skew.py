"""A variance that moves with the spot within a step, as Heston's does.

Take it as ``v (1 + slope d)`` at a distance ``d`` from the step's centre. Lamperti's coordinate

    u = ∫ dd / √(1 + slope d) = 2 d / (1 + √(1 + slope d))

has the constant variance ``v``, so the path is a Brownian bridge in ``u``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diffmc.core.special import reciprocal

_LEAST_VOL = 0.15  # as a share of the centre's; beyond it the variance stops falling


class Skew(NamedTuple):
    centre: Array
    slope: Array

    def to_lamperti(self, y: Array) -> Array:
        d = y - self.centre
        variance = 1 + self.slope * d
        floored = variance < _LEAST_VOL**2
        above = jnp.where(floored, variance - 1 + (1 - _LEAST_VOL) ** 2, 2 * d)
        vol = jnp.sqrt(jnp.where(floored, 1, variance))
        return above * reciprocal(jnp.where(floored, _LEAST_VOL * self.slope, 1 + vol))

    def from_lamperti(self, u: Array) -> Array:
        floored = 1 + self.slope * u / 2 < _LEAST_VOL
        beyond = _LEAST_VOL * u - (1 - _LEAST_VOL) ** 2 / jnp.where(floored, self.slope, 1)
        return self.centre + jnp.where(floored, beyond, u + self.slope * u * u / 4)


def on_bridge(start: Array, end: Array, skew: Skew | None, share: Array, noise: Array) -> Array:
    """The point at a ``share`` of a step, given the ``noise`` of a bridge from zero to zero."""
    if skew is None:
        return start + share * (end - start) + noise
    ends = skew.to_lamperti(start), skew.to_lamperti(end)
    return skew.from_lamperti(on_bridge(*ends, None, share, noise))
