"""How wide a jump or a kink may be smoothed, judged from a sample of its argument."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import matmul

_QUARTILES_APART = 1.349  # for a standard normal
_NEAREST_QUARTER = 0.3186  # a quarter of a standard normal lies within this of zero
_COMPARED = 1024  # sites are compared within blocks of this many

Samples = Float[Array, "sites paths"]


def bandwidth(paths: float | Array) -> float | Array:
    """The width for a unit scale: narrow enough that the bias stays within Sobol points' error."""
    return 0.65 * paths ** (-1 / 5)


def scales(x: Samples) -> Float[Array, " sites"]:
    """For each site, the distance from zero over which what it multiplies may change much.

    It is the least of the sample's spread, and the distances to whatever else would show through
    a smoothing: the sample's edge, an atom, or another site that switches nearly at the same time.
    """
    x = jnp.where(jnp.isfinite(x), x, 0)
    own = _own_scales(x)
    blocks = [_nearest_switch(x[i : i + _COMPARED]) for i in range(0, len(x), _COMPARED)]
    return jnp.clip(jnp.concatenate(blocks), 0.05 * own, own)


def _own_scales(x: Samples) -> Array:
    count, ordered = x.shape[1], jnp.sort(x)
    low, high, deviation = ordered[:, 0], ordered[:, -1], x.std(1)
    robust = (ordered[:, 3 * count // 4] - ordered[:, count // 4]) / _QUARTILES_APART
    spread = jnp.where(
        robust > 256 * jnp.finfo(x.dtype).eps * deviation, jnp.minimum(robust, deviation), deviation
    )
    # A density falls faster the further out it is.
    spread *= jnp.fmin(1, 3 * spread / abs(ordered[:, count // 2]))

    # Rounding scatters an atom, such as a sum of returns that are all at their caps.
    noise = 256 * jnp.finfo(x.dtype).eps * spread[:, None]
    sizes = jnp.sort(jnp.where(abs(x) <= noise, jnp.inf, abs(x)))
    repeats = sizes[:, 2:] <= sizes[:, :-2] + noise
    atom = jnp.where(repeats, sizes[:, 2:], jnp.inf).min(1, initial=jnp.inf)
    scale = jnp.minimum(spread, jnp.minimum(sizes[:, count // 4] / _NEAREST_QUARTER, atom))
    edge = jnp.minimum(abs(low), abs(high))
    return jnp.where(low == high, 0, jnp.clip(edge, 0.1 * scale, scale))


def _nearest_switch(x: Samples) -> Array:
    """With site ``j`` regressed on site ``i``: the typical size of ``i`` where ``j`` is zero."""
    deviation = x.std(1)
    y = x / jnp.where(deviation > 0, deviation, 1)[:, None]
    mean = y.mean(1)
    centred = y - mean[:, None]
    slope = matmul(centred, centred.T) / x.shape[1]
    squared = (mean - slope * mean[:, None]) ** 2 + jnp.maximum(1 - slope**2, 0)
    distance = jnp.sqrt(squared) / abs(slope)
    distinct = distance > 30 * jnp.finfo(x.dtype).eps ** 0.5
    return jnp.where(distinct, distance, jnp.inf).min(1) * jnp.where(deviation > 0, deviation, 1)
