"""Total implied variance ``w`` against log-moneyness ``k``, for several expiries at once.

Each expiry's ``log w`` is a natural cubic spline through its own quotes. Beyond them ``w`` goes on
with the same slope, and levels off. Its curvature fades and does not drop at once, since a jump in
the local vol would make prices jump with the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_RISE, _FALL = 3.0, 0.4  # the most that a wing's variance changes, as a share of its last quote's
_FADE = 0.1  # the change in that share over which the last quote's curvature fades

Table = Float[Array, "expiries knots"]


class Smiles(NamedTuple):
    """An expiry with fewer quotes than others is padded after its ``last``."""

    knots: Table
    logs: Table
    curvatures: Table
    last: Array

    @staticmethod
    def through(knots: Table, variances: Table, counts: Array) -> "Smiles":
        """Padding must repeat the last quote, and each row must have some."""
        place = np.arange(knots.shape[1], dtype=np.int32)[None]
        knots, logs = knots + jnp.maximum(place - counts[:, None] + 1, 0), jnp.log(variances)
        gaps = jnp.diff(knots)
        inner = (place > 0) & (place < counts[:, None] - 1)
        left, right = (jnp.pad(gaps, ((0, 0), side)) * inner for side in [(1, 0), (0, 1)])
        turns = jnp.pad(jnp.diff(jnp.diff(logs) / gaps), ((0, 0), (1, 1))) * inner
        middle = jnp.where(inner, (left + right) / 3, 1)
        band = sum(
            x[..., None] * np.eye(place.size, k=k)[None]
            for x, k in [(left / 6, -1), (middle, 0), (right / 6, 1)]
        )
        return Smiles(knots, logs, jnp.linalg.solve(band, turns[..., None])[..., 0], counts - 1)

    def at(
        self, expiries: np.ndarray | Array, k: Float[Array, "rows points"]
    ) -> Float[Array, "3 rows points"]:
        """``w`` and its two derivatives, with each row of ``k`` on its own expiry."""
        return jax.vmap(Smiles._one, out_axes=1)(jax.tree.map(lambda x: x[expiries], self), k)

    def _one(self, k: Array) -> Array:
        knots, logs, curves, last = self
        i = jnp.clip((k[:, None] > knots[None]).sum(1) - 1, 0, jnp.maximum(last - 1, 0))
        within = (k >= knots[0]) & (k <= knots[last])
        inside = jnp.where(within, k, jnp.where(k < knots[0], knots[0], knots[last]))
        a, b, gap = knots[i + 1] - inside, inside - knots[i], knots[i + 1] - knots[i]
        low, high, chord = curves[i], curves[i + 1], (logs[i + 1] - logs[i]) / gap
        level = jnp.exp(
            logs[i] + chord * b - a * b * (low * (gap + a) + high * (gap + b)) / (6 * gap)
        )
        slope = chord + (high * b * b - low * a * a) / (2 * gap) - (high - low) * gap / 6
        u = slope * (k - inside)
        room, kept = jnp.where(u > 0, _RISE, _FALL), 1 / (1 + (u / _FADE) ** 2)
        t = jnp.tanh((u + u * u * kept / 2) / room)
        first, second = 1 + u * kept**2, kept**2 * (4 * kept - 3)  # of the tanh's numerator
        bend = (low * a + high * b) / gap + slope**2 * (second - 2 * t * first**2 / room)
        return level[None] * jnp.stack(
            [1 + room * t, slope * first * (1 - t * t), bend * (1 - t * t)]
        )


def density_factor(k: Array, w: Array, slope: Array, bend: Array) -> Array:
    """The denominator of Dupire's formula, which has the sign of the density."""
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + bend / 2
