"""What two rough vols share within a step.

Much of a rough vol's noise is finer than any step, and moves its spot through a normal of its own,
the third. Two such vols are correlated on those fine scales too. If the fine parts of their
logarithms have the covariances ``X``, then spots of correlation ``C`` covary ``exp(X₁₂)`` times as
much as their mean vols alone would make them. So the third normals have the correlation

    C (exp(X₁₂) − 1) / √((exp(X₁₁) − 1) (exp(X₂₂) − 1)).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.models.correlation import root

FINE = 2  # the place of that normal


class Roughness(NamedTuple):
    """``deviation`` is that of the fine part of the vol's logarithm."""

    deviation: Float[Array, " steps"]
    hurst: Array


def fine_root(
    each: Sequence[Roughness], spots: Float[Array, "legs legs"], vols: Float[Array, "legs legs"]
) -> Float[Array, "steps legs legs"]:
    """From the correlations of the Brownian motions of the spots, and of the vols."""
    deviation, hurst = (jnp.stack(x, -1) for x in zip(*each, strict=True))
    # Noises of unlike roughness lie on unlike scales.
    shared = vols * 2 * jnp.sqrt(jnp.outer(hurst, hurst)) / (hurst[:, None] + hurst)
    unit = np.eye(len(each), dtype=bool)
    shared = jnp.where(unit, 1, shared)
    x = shared * deviation[:, :, None] * deviation[:, None]
    small = abs(x) < 1e-4
    growth = jnp.where(small, 1 + x / 2, jnp.expm1(x) / jnp.where(small, 1, x))
    own = jnp.sqrt(jnp.diagonal(growth, 0, 1, 2))
    correlation = jnp.where(unit, 1, spots * shared * growth / (own[:, :, None] * own[:, None]))
    return jax.vmap(lambda matrix: root(matrix, len(each)))(correlation)
