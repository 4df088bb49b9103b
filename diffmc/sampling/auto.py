"""``Auto``: Sobol points, spent on the directions that matter.

A pilot finds where the payoff pays, which suggests a few proposals. For each, the eigenvectors of
``E[∇h ∇hᵀ]``, with ``h`` the weighted payoff, become the leading coordinates: the active subspace
of Constantine (2015). The proposal that is best for plain sampling is often not the best for Sobol
points, so each combination is tried on fresh points, and the least variance wins.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.inputs import check_type
from diffmc.sampling.assess import doubts_of_fit, log_variances
from diffmc.sampling.bases import Basis
from diffmc.sampling.composed import Composed, Fitted
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Problem, Recipe, as_pilot, in_chunks
from diffmc.sampling.proposals import Mixture, ScaledMixture, shift_log_weights
from diffmc.sampling.random import Key, Stream, normal_columns, stream_key
from diffmc.sampling.rotations import Bridge, Columns, Householder, Matrix, Rotation
from diffmc.sampling.sampler import Space
from diffmc.sampling.search import Pilot, Search, log_size, search, unit
from diffmc.sampling.sobol import SobolPoints, as_replicates, sobol_normals

_RANK = 48
_DENSE = 128  # up to this dimension, one matrix is faster than reflections and a bridge
_SHIFT_RANK = 3
_GRADIENTS = 1024
# Fewer than Sobol's own: a proposal tames the tail that makes its replicates skewed.
_LEAST_REPLICATES = 16
_TRIAL_REPLICATES, _TRIAL_SIZE = 16, 256
_NO_SHIFT, _PARTIAL, _FULL, _MIXTURE = range(4)


class _Option(NamedTuple):
    shift: Any
    scale: Any = 1.0  # along the leading direction; from √¾ up, the fourth moment is finite
    rotated: Any = True
    handicap: Any = 1.0  # trials are noisy, so what is cheap or is usually best gets a start


_OPTIONS = {
    "bridge order alone": _Option(_NO_SHIFT, rotated=False, handicap=0.8),
    "a learned rotation, widened": _Option(_NO_SHIFT, 1.5),
    "a learned rotation and a partial shift": _Option(_PARTIAL, 0.9, handicap=0.55),
    "a learned rotation and a partial shift, widened": _Option(_PARTIAL, 1.35, handicap=0.9),
    "a learned rotation and the full shift": _Option(_FULL, handicap=1.2),
    "a learned rotation and a mixture of two shifts": _Option(_MIXTURE, handicap=1.5),
}


class Chosen(Fitted):
    """What ``Auto`` settled on. ``variance_ratio`` is for a short run; a longer one gains more."""

    option: Array

    @property
    def choice(self) -> str:
        return list(_OPTIONS)[int(self.option)]

    def _description(self) -> str:
        return f"Sobol points with {self.choice}"


def _leading(key: Key, columns: Columns, rank: int) -> Array:
    """The leading eigenvectors of ``columns columnsᵀ`` (Halko, Martinsson and Tropp, 2011)."""
    dim = len(columns)
    columns = columns / jnp.maximum(abs(columns).max(), jnp.finfo(columns.dtype).tiny)
    basis = jnp.eye(dim)
    if dim > 2 * rank:
        basis = normal_columns(key, dim, 2 * rank)
        for _ in range(2):
            basis = jnp.linalg.qr(matmul(columns, matmul(columns.T, basis)))[0]
    reduced = matmul(basis.T, columns)
    return matmul(basis, jnp.linalg.eigh(matmul(reduced, reduced.T))[1][:, ::-1][:, :rank])


def _slopes(problem: Problem, pilot: Pilot, key: Key) -> tuple[Pilot, Columns]:
    """Part of the pilot, with one value for each path and its gradient.

    Several outputs are added with random signs, which gives the sum of their gradient matrices in
    one backward pass.
    """
    z, log_weight = pilot.z[:, :_GRADIENTS], pilot.log_weight[:_GRADIENTS]
    outputs = len(jax.eval_shape(problem.values, z))
    sizes = jnp.exp(log_variances(pilot, 0.0) / 2) * pilot.scales()
    sizes = jnp.where(sizes > 0, sizes, jnp.inf)[:outputs, None]
    signs = jnp.sign(normal_columns(key, outputs, z.shape[1])) / sizes

    def slope(z: Columns, signs: Array) -> tuple[Array, Columns]:
        values, back = jax.vjp(lambda z: (signs * problem.chunk(z)).sum(0), z)
        return values, back(jnp.ones_like(values))[0]

    values, gradients = jax.tree.map(
        lambda x: jnp.where(jnp.isfinite(x), x, 0), in_chunks(slope, z, signs)
    )
    return Pilot(z, values[None], log_weight), gradients


def _weighted_slopes(
    pilot: Pilot, slopes: Columns, log_weight: Array, towards: Array
) -> Float[Array, "dim columns"]:
    """Columns whose outer products add up to ``E[∇h ∇hᵀ]`` under a proposal."""
    exponent = jnp.where(pilot.values[0] != 0, log_weight + pilot.log_weight, -jnp.inf) / 2
    mass = jnp.exp(exponent - jnp.where(jnp.isfinite(exponent.max()), exponent.max(), 0))
    columns = slopes * mass
    # A jump has no gradient. Poincaré's inequality bounds a continuous payoff's variance by its
    # squared gradient, so any excess is due to jumps, and is put along the way to the paying paths.
    energy, square = (columns**2).sum(), ((pilot.values * mass) ** 2).sum()
    jumps = jnp.maximum(square / 2 - energy, 1e-6 * energy)
    return jnp.concatenate([columns, jnp.sqrt(jumps) * unit(towards).T], axis=1)


def _partial_shift(mean: Array, pilot: Pilot, gradients: Columns, key: Key) -> Array:
    """As far towards ``mean`` as the gradient's mass lies, and within its leading directions.

    Sobol points integrate the leading direction almost exactly. What is left comes from the other
    directions, and is largest where the gradient is, rather than where the payoff is. A shift's
    noise in those directions would add to it.
    """
    mass = jax.nn.softmax(log_size(jnp.linalg.norm(gradients, axis=0)) + pilot.log_weight)
    fraction = matmul(matmul(mean, pilot.z), mass) / matmul(mean, mean)
    shift = jnp.clip(jnp.nan_to_num(fraction, nan=0.9), 0, 1) * mean
    columns = _weighted_slopes(pilot, gradients, shift_log_weights(shift, pilot.z), mean[None])
    directions = _leading(key, columns, min(_SHIFT_RANK, len(mean)))
    return matmul(directions, matmul(shift, directions))


class _Evidence(NamedTuple):
    """What the pilot has shown."""

    found: Search
    pilot: Pilot
    gradients: Columns
    mean: Array
    partial: Array


def _candidate(option: _Option, space: Space, evidence: _Evidence, key: Key) -> Composed:
    found, pilot, gradients, mean, partial = evidence
    mixed, single = option.shift == _MIXTURE, jnp.stack([0 * mean, partial, mean, mean])
    shift = jnp.where(mixed, found.centres, single[option.shift])
    weights = jnp.where(mixed, jnp.clip(found.weights, 0.1, 0.9), jnp.array([1.0, 0.0]))
    log_weight, back = jax.vjp(Mixture(shift, weights).log_weight, pilot.z)
    slopes = gradients + pilot.values * back(jnp.ones_like(log_weight))[0]
    towards = jnp.where(mixed, found.centres, mean + 0.1 * (found.centres - mean))
    columns = _weighted_slopes(pilot, slopes, log_weight, towards)

    bridge = Bridge()
    directions = _leading(key, columns, min(_RANK, space.dim))
    (in_bridge_order,) = jax.linear_transpose(lambda x: bridge(space, x), directions)(directions)
    rotation = Householder.onto(in_bridge_order)
    rotation = Householder(rotation.v, rotation.w * option.rotated)
    rotations: tuple[Rotation, ...] = rotation, bridge
    if space.dim <= _DENSE:
        rotations = (Matrix(bridge(space, rotation(space, jnp.eye(space.dim)))),)
    proposal = ScaledMixture(shift, weights, jnp.asarray(option.scale), directions[:, 0])
    return Composed(Plain(), rotations, proposal)


def _trial(sampler: Composed, target: Problem, pilot: Pilot, points: Columns) -> Array:
    """Each output's variance for a path, on whole scramblings of a few Sobol points."""

    def weighted(x: Columns) -> Array:
        z, log_weight = sampler.transformed(target.space, x)
        return target.values(z) / pilot.scales()[:, None] * jnp.exp(jnp.asarray(log_weight))

    values = in_chunks(weighted, points).reshape(-1, _TRIAL_REPLICATES, _TRIAL_SIZE)
    # A trial that never reaches some paying region looks better than it is. The search's pilot
    # shows how much variance it has missed, and Sobol points will not reduce that.
    whole = jnp.exp(log_variances(pilot, sampler.proposal.log_weight(pilot.z)))  # type: ignore[union-attr]
    missed = jnp.maximum(whole - 4 * values.var((1, 2)), 0)
    return _TRIAL_SIZE * values.mean(2).var(1, ddof=1) + missed


class Auto(Recipe):
    """Scrambled Sobol points with a learned rotation, and whichever proposal does best with them.

    Args:
        replicates: As for ``Sobol``, but by default 16 to 32.
        greeks: Choose for the derivatives in the model's parameters as well as for the price.
        pilot: The paths in each stage of the search; 4,096 by default.

    Print what ``fit`` returns to see the choice and the gain to expect.
    """

    replicates: int | None = eqx.field(static=True)
    greeks: bool = eqx.field(static=True)
    pilot: int | None = eqx.field(static=True)

    def __init__(
        self, replicates: int | None = None, *, greeks: bool = False, pilot: int | None = None
    ) -> None:
        self.replicates = as_replicates(replicates)
        check_type("greeks", greeks, bool, "True or False")
        self.greeks = greeks
        self.pilot = as_pilot(pilot)

    def fit(self, problem: Problem, key: Key) -> Fitted:
        space, dim = problem.space, problem.space.dim
        target = problem.with_greeks() if self.greeks else problem
        size = problem.pilot_size(self.pilot)
        pilot_key, whole_space = stream_key(key, Stream.PILOT.value), Basis(None, dim)
        found = search(target, pilot_key, size, whole_space, count=2, settle=2)
        pilot, gradients = _slopes(problem, found.pilot, stream_key(key, Stream.STEPS.value))
        mean = matmul(found.weights, found.centres)
        evidence = _Evidence(
            found, pilot, gradients, mean, _partial_shift(mean, pilot, gradients, key)
        )
        check_key = stream_key(key, Stream.CHECK.value)
        points = sobol_normals(check_key, dim, _TRIAL_REPLICATES, _TRIAL_SIZE).reshape(dim, -1)

        def trial(option: _Option) -> tuple[Composed, Array]:
            sampler = _candidate(option, space, evidence, key)
            return sampler, _trial(sampler, target, found.pilot, points)

        options = _Option(*map(np.array, zip(*_OPTIONS.values(), strict=True)))
        candidates, variances = lax.map(trial, options)
        plain = jnp.exp(log_variances(found.pilot, 0.0))
        varies = jnp.ptp(found.pilot.values, axis=1) > 0
        eps = jnp.finfo(plain.dtype).eps
        relative = jnp.where(varies, jnp.maximum(variances / plain, eps**2), 1)
        # Each output's variance is set against its best, so that none is given up for another.
        regret = (relative / relative.min(0)).mean(1) * options.handicap
        best = jnp.where(problem.certain, 0, jnp.nan_to_num(regret, nan=jnp.inf).argmin())
        chosen = jax.tree.map(lambda x: x[best], candidates)
        ratio = 1 / jnp.where(varies, relative[best], 0).max()
        trials = len(_OPTIONS) * _TRIAL_REPLICATES * _TRIAL_SIZE
        return Chosen(
            points=SobolPoints(self.replicates, _LEAST_REPLICATES),
            rotations=chosen.rotations,
            proposal=chosen.proposal,
            variance_ratio=ratio,
            direction=chosen.rotated(space, jnp.eye(dim, 1))[:, 0],
            counts={"paths": found.paths + trials, "gradients": jnp.uint32(pilot.z.shape[1])},
            flags=doubts_of_fit(problem, found.pilot.is_usable, ratio),
            method="Auto",
            dim=dim,
            option=best.astype(jnp.uint32),
        )
