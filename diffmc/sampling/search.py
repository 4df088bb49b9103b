"""Finding where a payoff pays, and drawing a pilot there.

This is the cross-entropy method (Rubinstein, 1997), in stages. While too few paths pay, the
normals are spread more widely. Then the centres move to the mean of the paying paths under
``|G| φ``, with the weights tempered so that no stage leans on a few paths. It needs no gradient,
so it finds digitals too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float

from diffmc.core.arrays import matmul, nonzero
from diffmc.sampling.bases import Basis
from diffmc.sampling.problem import Problem
from diffmc.sampling.proposals import shift_log_weights
from diffmc.sampling.random import Key, normal_columns, stream_key
from diffmc.sampling.rotations import Columns
from diffmc.sampling.sobol import sobol_normals

_MAX_STAGES = 48
_SMALL_COVARIANCE = 256  # dimensions, up to which forming it beats passing over the paths again
_WIDENING, _WIDEST = 1.5, 12.0
_TEMPERS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05, 0.02, 0.0)


def log_size(x: Array) -> Array:
    """``log |x|``, with a zero derivative where it is −∞."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(abs(jnp.where(x == 0, 1, x))))


def unit(x: Array) -> Array:
    """Scaled to length 1 along the last axis. Zero stays zero."""
    return x / nonzero(jnp.linalg.norm(x, axis=-1, keepdims=True))


def effective_count(log_weights: Array) -> Array:
    count = jnp.exp(2 * logsumexp(log_weights, -1) - logsumexp(2 * log_weights, -1))
    return jnp.nan_to_num(count)


class Pilot(NamedTuple):
    """Fixed draws from a density ``r``, with their values and ``log φ − log r``."""

    z: Columns
    values: Float[Array, "outputs paths"]
    log_weight: Float[Array, " paths"]

    def log_shares(self, power: int) -> Float[Array, "outputs paths"]:
        """Each path's share of each output's ``E|G|^power``."""
        terms = power * log_size(self.values) + self.log_weight
        total = logsumexp(terms, -1, keepdims=True)
        return terms - jnp.where(jnp.isfinite(total), total, 0)

    def log_importance(self, power: int) -> Float[Array, " paths"]:
        """The shares summed over the outputs, so that each counts alike whatever its size."""
        return logsumexp(self.log_shares(power), 0)

    def scales(self) -> Float[Array, " outputs"]:
        """The typical size of each output where it pays."""
        scale = (jnp.exp(self.log_shares(1)) * abs(self.values)).sum(-1)
        return jnp.where(scale > 0, scale, 1)

    @property
    def is_usable(self) -> Array:
        return effective_count(self.log_importance(1)) >= min(8, self.z.shape[1] / 8)


class Search(NamedTuple):
    """The last stage's pilot, and the centres and their weights that it suggests."""

    pilot: Pilot
    centres: Float[Array, "count dim"]
    weights: Float[Array, " count"]
    spread: Array  # the standard deviation for the next stage
    enough: Array  # how many paths must pay before the centres move
    fresh: Array  # whether the centres have yet to be told apart
    settled: Array  # the stages in a row that needed no tempering
    stages: Array

    @property
    def paths(self) -> Array:
        return self.stages * self.pilot.z.shape[1]


def _draw(key: Key, centres: Array, spread: Array, size: int) -> tuple[Columns, Array]:
    """A quarter around the origin, as a defence, and the rest shared among the centres.

    Each share is a set of Sobol points. They come in pairs, mirrored about their centre's axis,
    which cancels most of the noise across it: a stratification direction is sensitive to that.
    """
    count, dim = centres.shape
    pairs = size // 2
    group = np.where(np.arange(pairs) % 4 == 0, count, np.arange(pairs) // 4 % count)
    means = jnp.concatenate([centres, jnp.zeros((1, dim))])
    axes = unit(centres)[group % count].T
    member = (np.cumsum(group[:, None] == np.arange(count + 1), 0) - 1)[np.arange(pairs), group]
    x = sobol_normals(key, dim, count + 1, int(member.max()) + 1)[:, group, member]
    x = jnp.concatenate([x, 2 * axes * (axes * x).sum(0) - x], axis=1)
    group = np.tile(group, 2)
    z = means[group].T + spread * x
    shares = jnp.asarray(np.bincount(group, minlength=count + 1) / size)
    log_ratio = logsumexp(jnp.log(shares)[:, None] - shift_log_weights(means, z) / spread**2, 0)
    widening = dim * jnp.log(spread) + (z**2).sum(0) * (spread**-2 - 1) / 2
    return z, widening - log_ratio


def _separate(key: Key, y: Columns, weights: Array, count: int) -> Float[Array, "count paths"]:
    """Weighted k-means, on the directions in which the paying paths spread most."""
    centred = y - matmul(y, weights)[:, None]
    weighted = (centred * weights).T
    factors = [matmul(centred, weighted)] if len(y) <= _SMALL_COVARIANCE else [centred, weighted]

    def sharpen(axes: Array, _: None) -> tuple[Array, None]:
        return jnp.linalg.qr(functools.reduce(matmul, factors, axes).T)[0].T, None

    start = normal_columns(key, len(y), min(count - 1, len(y))).T
    points = matmul(lax.scan(sharpen, start, length=12)[0], centred)

    def distances(seeds: Array) -> Array:
        return ((points[None] - seeds[..., None]) ** 2).sum(1)

    def members(seeds: Array) -> Array:
        return jax.nn.one_hot(distances(seeds).argmin(0), count, axis=0, dtype=y.dtype)

    def recentre(seeds: Array, _: None) -> tuple[Array, None]:
        mass = members(seeds) * weights
        return matmul(mass, points.T) / jnp.maximum(mass.sum(1, keepdims=True), 1e-30), None

    seeds = points[:, (weights * (points**2).sum(0)).argmax()][None]
    for _ in range(count - 1):
        farthest = (weights * distances(seeds).min(0)).argmax()
        seeds = jnp.concatenate([seeds, points[:, farthest][None]])
    return members(lax.scan(recentre, seeds, length=10)[0])


def _advanced(state: Search, pilot: Pilot, key: Key, basis: Basis) -> Search:
    """After one more stage, which has drawn that pilot."""
    z, size, count = pilot.z, pilot.z.shape[1], len(state.centres)
    importance = pilot.log_importance(1)
    pays = jnp.isfinite(importance)
    paying = pays.sum()

    tempered = jnp.where(pays, jnp.array(_TEMPERS)[:, None] * importance, -jnp.inf)
    effective = effective_count(tempered)
    untempered = effective[0] >= size / 32
    temper = jnp.where(untempered, 0, (effective >= jnp.minimum(paying / 3, size / 8)).argmax())
    weights = jax.nn.softmax(tempered[temper])
    y = basis.reduce(z)
    mass = weights[None]
    if count > 1:
        log_shares = jnp.log(state.weights)[:, None] - shift_log_weights(state.centres, z)
        mass *= lax.cond(
            state.fresh,
            lambda: _separate(stream_key(key, 0), y, weights, count),
            lambda: jax.nn.softmax(log_shares, 0),
        )
    mass += 1e-4 * weights  # a centre that no path belongs to goes to the overall mean
    shares = mass.sum(1)
    centres = basis.expand(matmul(y, mass.T) / shares).T

    moves = paying >= state.enough
    exhausted = state.spread * _WIDENING > _WIDEST
    easy = moves & (state.spread == 1) & untempered
    return Search(
        pilot,
        jnp.where(moves, centres, state.centres),
        jnp.where(moves, shares / shares.sum(), state.weights),
        jnp.where(moves | exhausted, 1.0, state.spread * _WIDENING),
        jnp.where(~moves & exhausted, 1.0, state.enough),  # next time, take what there is
        ~moves,
        jnp.where(easy, state.settled + 1, 0),
        state.stages + 1,
    )


def _beginning(problem: Problem, size: int, count: int, start: Array | None) -> Search:
    z = jnp.zeros((problem.space.dim, size))
    return Search(
        Pilot(z, jnp.zeros(jax.eval_shape(problem.values, z).shape), jnp.zeros(size)),
        jnp.zeros((count, len(z))) if start is None else start,
        jnp.full(count, 1 / count),
        jnp.ones(()),
        jnp.full((), max(size / 128, 2.0)),
        jnp.asarray(start is None),
        jnp.int32(0),
        jnp.uint32(0),
    )


def plain_pilot(
    problem: Problem, key: Key, size: int, basis: Basis, *, count: int, start: Array | None
) -> Search:
    """No search: one stage of independent standard normals."""
    z = normal_columns(key, problem.space.dim, size)
    pilot = Pilot(z, problem.values(z), jnp.zeros(size))
    return _advanced(_beginning(problem, size, count, start), pilot, key, basis)


def search(
    problem: Problem,
    key: Key,
    size: int,
    basis: Basis,
    *,
    count: int = 1,
    settle: int = 3,
    start: Array | None = None,
) -> Search:
    """Run stages of ``size`` paths until ``settle`` in a row have needed no tempering.

    ``start`` holds ``count`` centres to begin from, which saves one of those stages.
    """

    def stage(state: Search) -> Search:
        stage_key = stream_key(key, state.stages)
        z, log_weight = _draw(stage_key, state.centres, state.spread, size)
        return _advanced(state, Pilot(z, problem.values(z), log_weight), stage_key, basis)

    def unfinished(state: Search) -> Array:
        needed = settle if start is None else max(settle - 1, 1)
        wanted = (state.settled < needed) & (state.stages < _MAX_STAGES)
        return (state.stages == 0) | (wanted & ~problem.certain)

    return lax.while_loop(unfinished, stage, _beginning(problem, size, count, start))
