"""The law of Ornstein-Uhlenbeck factors ``dx_i = −a_i x_i dt + σ_i dW_i``, and of their integral.

With ``B_i(τ) = (1 − exp(−a_i τ)) / a_i``, a step of constant vol that ends at ``t`` moves ``x_i``
by ``σ_i (ΔW_i − a_i J_i)`` and its integral by ``σ_i J_i``, where ``J_i = ∫ B_i(t − u) dW_i``. That
is ``ΔW_i`` times the mean of ``B_i``, plus a residual that is independent of every ``ΔW``.

The closed forms of ``∫ B_i B_j`` cancel badly as either reversion nears zero. So it is taken by
quadrature, on panels that shrink towards ``τ = 0``: exact to rounding for ``−20 < a Δt < 1000``.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import broadcasting, matmul, prepend
from diffmc.models.correlation import root


def _panels() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = np.append(0, 4.0 ** np.arange(-4, 1))[:, None]
    halves = np.diff(edges, axis=0) / 2
    return (edges[:-1] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


_NODES, _WEIGHTS = _panels()
_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(10)][::-1]


def mean_decay(z: Array) -> Array:
    """``(1 − exp(−z)) / z``, with its digits and its derivatives through zero."""
    small = abs(z) < 0.1
    near, far, series = jnp.where(small, z, 0), jnp.where(small, 1, z), jnp.zeros_like(z)
    for coefficient in _SERIES:
        series = series * near + coefficient
    return jnp.where(small, series, -jnp.expm1(-far) / far)


@broadcasting
def durations(reversion: Float[Array, " n"], terms: Any) -> Float[Array, "*terms n"]:
    """``B``: how far a bond's logarithm falls for a unit of each factor."""
    terms = jnp.asarray(terms)[..., None]
    return terms * mean_decay(reversion * terms)


@broadcasting
def duration_moments(reversion: Float[Array, " n"], dt: Any) -> tuple[Array, Array]:
    """The mean and covariance of ``B(τ) / dt``, for ``τ`` spread evenly from 0 to ``dt``."""
    scaled = _NODES * mean_decay((reversion * jnp.asarray(dt)[..., None])[..., None] * _NODES)
    mean = (scaled * _WEIGHTS).sum(-1)
    centred = scaled - mean[..., None]
    return mean, (centred[..., None, :] * centred[..., None, :, :] * _WEIGHTS).sum(-1)


class Steps(NamedTuple):
    """Each step takes ``x`` to ``decay x + shocks z``, and adds ``carry·x + interest·z`` to ``y``.

    ``y`` is the integral of the factors' sum. The first ``n`` normals make the Brownian increments.
    """

    decay: Float[Array, "steps n *paths"]
    carry: Float[Array, "steps n *paths"]
    shocks: Float[Array, "steps n 2n *paths"]
    interest: Float[Array, "steps 2n *paths"]

    @staticmethod
    @broadcasting
    def of(reversion: Array, vols: Array, correlation: Array | None, dt: Any) -> "Steps":
        size, dt = len(reversion), jnp.asarray(dt)
        mixing, (mean, spread) = root(correlation, size), duration_moments(reversion, dt)
        deviation = jnp.sqrt(jnp.diagonal(spread, axis1=1, axis2=2))[..., None]
        residual = deviation * jnp.eye(size)
        if correlation is not None:
            joint = matmul(mixing, mixing.T) * spread / (deviation * deviation.swapaxes(1, 2))
            residual = deviation * jax.vmap(lambda one: root(one, size))(joint)
        scale, z = (vols * jnp.sqrt(dt)[:, None])[..., None], reversion * dt[:, None]
        shocks = jnp.concatenate([mean_decay(z)[..., None] * mixing, -z[..., None] * residual], 2)
        interest = jnp.concatenate([mean[..., None] * mixing, residual], 2)
        interest = dt[:, None] * (scale * interest).sum(1)
        return Steps(jnp.exp(-z), durations(reversion, dt), scale * shocks, interest)

    @broadcasting
    def covariances(self) -> Float[Array, "steps+1 n+1 n+1"]:
        """Of the factors and then ``y``: today, and at each step's end."""
        size = self.decay.shape[1]

        def step(before: Array, own: Steps) -> tuple[Array, Array]:
            moves = jnp.diag(jnp.append(own.decay, 1)).at[size, :size].set(own.carry)
            loadings = jnp.vstack([own.shocks, own.interest])
            after = matmul(matmul(moves, before), moves.T) + matmul(loadings, loadings.T)
            return after, after

        return prepend(0, lax.scan(step, jnp.zeros((size + 1, size + 1)), self)[1])

    def walk(self, z: Float[Array, "steps 2n paths"]) -> tuple[list[Array], Array]:
        """Each factor, and ``y``, at each step's end. The fields have a last axis for the paths.

        The factors are separate arrays, whose sums fuse where a reduction would not.
        """
        size, paths = self.decay.shape[1], z.shape[-1]

        def step(state: tuple[list[Array], Array], row: tuple[Steps, Array]) -> Any:
            (x, y), (own, z) = state, row
            y = y + inner(own.carry, x) + inner(own.interest, z)
            x = [own.decay[i] * x[i] + inner(own.shocks[i], z) for i in range(size)]
            return (x, y), (x, y)

        zero = jnp.zeros(paths, z.dtype)
        return lax.scan(step, ([zero] * size, zero), (self, z))[1]


def inner(a: Any, b: Any) -> Array:
    """Over a short first axis."""
    return sum((a[i] * b[i] for i in range(1, len(a))), a[0] * b[0])
