"""How far a local-vol model misses its quotes, because Dupire's formula had to be clipped.

With ``v`` the local variance in use and ``g`` the formula's denominator, the model's call on a unit
forward exceeds the surface's by an ``e`` that obeys

    ∂e/∂T = v (e″ − e′) / 2 + (g v − ∂w/∂T) ∂C/∂w.

The source is zero wherever nothing is clipped. So a sound surface gives no miss however coarse the
solver, and a few implicit steps for each expiry size any other well enough.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.models.dupire.smiles import Smiles, density_factor
from diffmc.models.surfaces import local_variance, middles

_STEPS = 4  # between two expiries
_HALF_POINTS = 100
_FAR = 3.5  # beyond this many deviations a vol says too little about a price


def _vega(k: Array, total: Array, farthest: float = np.inf) -> Array:
    """Of a call on a unit forward, in the square root of the total variance."""
    square = (total / 2 - k) ** 2 / total
    return jnp.exp(-jnp.minimum(square, farthest**2) / 2) / np.sqrt(2 * np.pi)


def _price_errors(smiles: Smiles, expiries: Array, mesh: Array) -> Float[Array, "expiries points"]:
    """``e`` at each expiry, on a mesh of log-moneyness."""
    count, gaps = len(expiries), jnp.diff(expiries, prepend=0)
    k, dt = mesh[None], jnp.repeat(gaps / _STEPS, _STEPS)
    ends = smiles.at(np.arange(count), jnp.tile(k, (count, 1)))
    rises = jnp.diff(ends, axis=1, prepend=0)
    left = jnp.asarray(1 - (np.arange(_STEPS) + 0.5) / _STEPS)[None, None, :, None]
    w = (ends[:, :, None] - left * rises[:, :, None]).reshape(3, len(dt), -1)
    growth = jnp.repeat(rises[0] / gaps[:, None], _STEPS, 0)
    factor = density_factor(k, *w)
    local = local_variance(middles(jnp.append(0, jnp.cumsum(dt))), w[0], growth, factor)
    sources = (factor * local - growth) * _vega(k, w[0]) / (2 * jnp.sqrt(w[0]))

    below, above = -jnp.expm1(-jnp.diff(mesh)[:-1]), jnp.expm1(jnp.diff(mesh)[1:])
    lower, upper = (jnp.pad(1 / (x * (below + above)), 1) for x in (below, above))

    def step(error: Array, inputs: Array) -> tuple[Array, Array]:
        variance, source = inputs
        down, up, known = variance * lower, variance * upper, (error + source)[:, None]
        error = lax.linalg.tridiagonal_solve(-down, 1 + down + up, -up, known)[:, 0]
        return error, error

    inputs = jnp.stack([local, sources], 1) * dt[:, None, None]
    return lax.scan(step, jnp.zeros(len(mesh)), inputs)[1][_STEPS - 1 :: _STEPS]


def vol_misses(
    smiles: Smiles, expiries: Array, own: Array, k: Array, total: Array
) -> Float[Array, " quotes"]:
    """The continuous model's implied vol less each quote's. ``own`` places its expiry."""
    # The mesh suits a low vol at the first expiry, and a high one at the last.
    scale = 0.1 * jnp.sqrt(expiries[0])
    spacing = jnp.arcsinh((2 + 4 * jnp.sqrt(expiries[-1])) / scale) / _HALF_POINTS
    mesh = scale * jnp.sinh(spacing * np.arange(-_HALF_POINTS, _HALF_POINTS + 1))
    errors = _price_errors(smiles, expiries, mesh)
    place = jnp.clip(jnp.arcsinh(k / scale) / spacing + _HALF_POINTS, 0, len(mesh) - 2)
    i, share = place.astype(np.int32), place % 1
    at_quotes = (1 - share) * errors[own, i] + share * errors[own, i + 1]
    return at_quotes / (_vega(k, total, _FAR) * jnp.sqrt(expiries[own]))
