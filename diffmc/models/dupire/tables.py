"""A surface of local vols as a table for each time step.

A step feels the vols wherever it may go, and not only that at its start. The continuous spot
would take a mean time of ``a² E[1/σ²(x + U)]`` to spread into the law of a step of deviation ``a``,
where ``U`` has the density of its local time. The table holds the ``a`` for which that is the
step's own length, as in Ankirchner, Kruse and Urusov's scheme for rough coefficients. Sampling
``σ`` itself would miss a narrow trough, or leap from a narrow peak, by whole vol points.

The points crowd around the forward and thin out into the wings. A cubic B-spline through them is
smooth enough for Milstein's scheme and for second derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.models.paths.diffusions import skew

POINTS = 64
_SAMPLES = 4  # of the surface, for each point
_BODY, _WINGS = 1.5, 8.0  # in deviations of the log spot; each scale places half of the points
_ROUNDS = 3
_DAMPING = 0.05  # the least share of its variance that a point keeps in a round
_FLOOR = 1e-8  # added to each variance, since a vol may be zero


def _place(y: Any, rsqrt: Callable[[Any], Any] = lax.rsqrt) -> Any:
    """From deviations away from the forward to (−1, 1), where the points are evenly spaced."""
    return y * (rsqrt(y * y + _BODY**2) + rsqrt(y * y + _WINGS**2)) / 2


@functools.cache
def _points(count: int) -> np.ndarray:
    """In deviations from the forward."""
    y = np.sinh(np.linspace(-7, 7, 2**16 + 1))
    return np.interp((2 * np.arange(count) + 1) / count - 1, _place(y, lambda x: x**-0.5), y)


@functools.cache
def _local_time(count: int = 12) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature for ``U``: each node's move for a unit of centre, reach and skew; its weight."""
    u = np.linspace(-7, 7, 2**14)
    upper_tail = np.cumsum(np.exp(-(u**2) / 2)[::-1])
    density = np.interp(abs(u), u, np.cumsum(upper_tail)[::-1])
    shares = np.cumsum(np.hanning(count + 2)[1:-1])
    cell = np.searchsorted(shares[:-1] / shares[-1], np.cumsum(density) / density.sum())
    mass = np.bincount(cell, density)
    nodes, weights = np.bincount(cell, u * density) / mass, mass / mass.sum()
    nodes /= np.sqrt(2 * weights @ nodes**2)  # in a standard normal step its variance is 1/2
    return np.stack([np.ones(count), nodes, 4 / 3 * (nodes**2 + 1)]), weights


def _padded(values: Array) -> Array:
    return jnp.concatenate([values[:1], values[:1], values, values[-1:], values[-1:]])


def _stencil(count: int, y: Array) -> tuple[Array, list[Array]]:
    """The first of the four padded coefficients that count at ``y``, and their weights."""
    place = (_place(y) + 1) * (count / 2) + 0.5
    first = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, count)
    t = place - first
    s = 1 - t
    weights = s * s * s, 4 + t * t * (3 * t - 6), 4 + s * s * (3 * s - 6), t * t * t
    return first.astype(np.int32), [weight * (1 / 6) for weight in weights]


def _spline(padded: Array, y: Array) -> Array:
    first, (a, b, c, d) = _stencil(len(padded) - 4, y)
    return a * padded[first] + b * padded[first + 1] + c * padded[first + 2] + d * padded[first + 3]


def _visited(moves: Float[Array, "3 points"]) -> Float[Array, "points nodes"]:
    """``x + U``, with U's first three moments, from each step's centre, reach and skew."""
    return matmul(moves.T, jnp.asarray(_local_time()[0]))


@jax.custom_jvp
def _mean_over_steps(padded: Array, moves: Float[Array, "3 points"]) -> Float[Array, " points"]:
    return matmul(_spline(padded, _visited(moves)), jnp.asarray(_local_time()[1]))


@_mean_over_steps.defjvp
def _mean_over_steps_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By matrices. The adjoint may transpose this for each path, which gathers make very slow."""
    (padded, moves), (shapes, shares) = primals, map(jnp.asarray, _local_time())
    y = _visited(moves)
    first, weights = _stencil(len(padded) - 4, y)
    rows, columns = np.arange(POINTS)[:, None], jnp.stack([first + i for i in range(4)])
    matrix = jnp.zeros((POINTS, len(padded)))
    matrix = matrix.at[rows, columns].add(jnp.stack(weights) * shares[None, None])
    slopes = jax.jvp(lambda y: _spline(padded, y), (y,), (jnp.ones_like(y),))[1]
    moved = (matmul(shapes * shares[None], slopes.T) * tangents[1]).sum(0)
    return matmul(matrix, padded), matmul(matrix, tangents[0]) + moved


def _matched(vols: Float[Array, " samples"], deviation: Array, dt: Array) -> Array:
    """One step's coefficients, by a fixed-point iteration. Lengths are in ``deviation``s."""
    points, spacing = jnp.asarray(_points(POINTS)), jnp.asarray(np.gradient(_points(POINTS)))
    slowness, root = _padded(1 / (vols**2 + _FLOOR)), jnp.sqrt(dt)

    def improved(padded: Array, _: None) -> tuple[Array, None]:
        left, own, right = padded[1:-3], padded[2:-2], padded[3:-1]
        vol, slope = (left + 4 * own + right) / 6, (right - left) / (2 * spacing * deviation)
        reach = vol * root / deviation
        moves = [
            points - reach * vol * root / 4,
            jnp.sqrt(reach**2 + spacing**2 / 12),  # a point stands for its cell on any step
            reach * skew(vol * root, slope * root),
        ]
        duration = (vol**2 + _FLOOR) * _mean_over_steps(slowness, jnp.stack(moves))
        return _padded(own * jnp.sqrt(_DAMPING + (1 - _DAMPING) / duration)), None

    return lax.scan(improved, _padded(vols.reshape(POINTS, -1).mean(1)), length=_ROUNDS)[0]


class VolTable(NamedTuple):
    """The spline's coefficients, the log forward and the log spot's deviation, at each step."""

    coefficients: Array
    centre: Array
    deviation: Array

    @staticmethod
    def of(
        vols_at: Callable[[Array], Array], centres: Array, deviations: Array, dt: Array
    ) -> "VolTable":
        """``vols_at`` takes a row of log-moneyness for each step."""
        deviations = jnp.maximum(deviations, 1e-4)
        vols = vols_at(jnp.outer(deviations, jnp.asarray(_points(POINTS * _SAMPLES))))
        return VolTable(jax.vmap(_matched)(vols, deviations, dt), centres, deviations)

    def vol(self, log_spot: Array) -> Array:
        """On one step's table."""
        return _spline(self.coefficients, (log_spot - self.centre) / self.deviation)
