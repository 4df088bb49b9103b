"""The chance that a Brownian bridge stays between two barriers.

Take its ends ``a`` and ``b`` above the lower one, and the width ``w``, in deviations. The method of
images and the sine series each give the chance:

    Σ exp(−2 n w (n w + b − a)) − exp(−2 (a + n w) (b + n w))                   over all integers n
    √(8π)/w exp((b − a)²/2) Σ exp(−(nπ/w)²/2) sin(nπa/w) sin(nπb/w)             over n ≥ 1

The first converges quickly in a wide corridor and the second in a narrow one. With the terms that
are kept here, the error is below 1e-10 at any width.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from diffmc.core.breaks import derivatives_of, kink

KINK_WIDTH = 0.06  # as a share of the step's deviation
_NARROW = math.sqrt(3)
_NARROWEST = 0.05  # no path survives in this, and less would overflow


def _by_images(a: Array, b: Array, width: Array) -> Array:
    kept = sum(jnp.exp(-2 * n * width * (n * width + b - a)) for n in (-2, -1, 1, 2))
    lost = sum(jnp.exp(-2 * (a + n * width) * (b + n * width)) for n in (-2, -1, 1))
    return kept - lost - jnp.expm1(-2 * a * b)


def _by_sines(a: Array, b: Array, width: Array) -> Array:
    k = math.pi / width
    x, y, decay = jnp.cos(k * (a - b)), jnp.cos(k * (a + b)), jnp.exp(-k * k / 2)
    # Twice a product of sines is a difference of cosines, which are Chebyshev's polynomials.
    series = 1 + 2 * (x + y) * decay**3 + (4 * (x * x + x * y + y * y) - 3) * decay**8
    return math.sqrt(2 / math.pi) * k * jnp.exp((b - a) ** 2 / 2) * decay * (x - y) * series


def staying_chance(
    a: Array, b: Array, width: Array, loose_start: Array | float = 0, loose_end: Array | float = 0
) -> Array:
    """It is zero where an end is on or outside a barrier.

    So it has a kink there, which second derivatives see at the ends that are marked as loose. The
    kink's size comes from the series, which carry on smoothly a little beyond the barriers.
    """
    starts_in, ends_in = (a > 0) & (a < width), (b > 0) & (b < width)
    inside, spread = starts_in & ends_in, KINK_WIDTH * jnp.clip(width, _NARROWEST, 1)
    margin = 6 * spread / (1 + abs(b - a) / 4)

    def continued(x: Array, loose: Array) -> Array:
        near = lax.stop_gradient(jnp.clip(x, -margin, jnp.maximum(width, 0) + margin))
        return jnp.where(inside, x, near) + loose * (kink(x, spread) - kink(width - x, spread))

    a, b = continued(a, loose_start * ends_in), continued(b, loose_end * starts_in)
    width = jnp.maximum(jnp.where(inside, width, lax.stop_gradient(width)), _NARROWEST)
    narrow = width < _NARROW
    sines = _by_sines(*(jnp.where(narrow, x, 1) for x in (a, b, width)))
    chance = jnp.where(narrow, sines, _by_images(a, b, width))
    return jnp.where(inside, chance, derivatives_of(chance))
