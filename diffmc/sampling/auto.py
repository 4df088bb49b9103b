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

from diffmc.core.arrays import matmul
from diffmc.core.inputs import check_type
from diffmc.sampling.assess import doubts_of_fit, log_variances
from diffmc.sampling.bases import Basis
from diffmc.sampling.composed import Composed, FittedSampler
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Problem, Recipe, as_pilot, in_chunks
from diffmc.sampling.proposals import Mixture, ScaledMixture
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.rotations import Bridge, Columns, Householder, Matrix, Rotation
from diffmc.sampling.sampler import Space
from diffmc.sampling.search import Pilot, Search, search
from diffmc.sampling.sobol import SobolPoints, as_replicates, sobol_normals
from diffmc.sampling.subspace import (
    leading,
    partial_shift,
    pilot_gradients,
    weighted_slopes,
)

_RANK = 48
_DENSE = 128  # up to this dimension, one matrix is faster than reflections and a bridge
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


class Chosen(FittedSampler):
    """What ``Auto`` settled on. ``variance_ratio`` is for a short run; a longer one gains more."""

    option: Array

    @property
    def choice(self) -> str:
        return list(_OPTIONS)[int(self.option)]

    def _description(self) -> str:
        return f"Sobol points with {self.choice}"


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
    log_weight, back = jax.vjp(Mixture(shift, weights)._log_weight, pilot.z)
    slopes = gradients + pilot.values * back(jnp.ones_like(log_weight))[0]
    towards = jnp.where(mixed, found.centres, mean + 0.1 * (found.centres - mean))
    columns = weighted_slopes(pilot, slopes, log_weight, towards)

    bridge = Bridge()
    directions = leading(key, columns, min(_RANK, space.dim))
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
        z, log_weight = sampler._transformed(target.space, x)
        return target.values(z) / pilot.scales()[:, None] * jnp.exp(jnp.asarray(log_weight))

    values = in_chunks(weighted, points).reshape(-1, _TRIAL_REPLICATES, _TRIAL_SIZE)
    # A trial that never reaches some paying region looks better than it is. The search's pilot
    # shows how much variance it has missed, and Sobol points will not reduce that.
    whole = jnp.exp(log_variances(pilot, sampler.proposal._log_weight(pilot.z)))  # type: ignore[union-attr]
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

    def _fit(self, problem: Problem, key: Key) -> FittedSampler:
        space, dim = problem.space, problem.space.dim
        target = problem.with_greeks() if self.greeks else problem
        size = problem.pilot_size(self.pilot)
        pilot_key, whole_space = stream_key(key, Stream.PILOT.value), Basis(None, dim)
        found = search(target, pilot_key, size, whole_space, count=2, settle=2)
        pilot, gradients = pilot_gradients(
            problem, found.pilot, stream_key(key, Stream.STEPS.value)
        )
        mean = matmul(found.weights, found.centres)
        evidence = _Evidence(
            found, pilot, gradients, mean, partial_shift(mean, pilot, gradients, key)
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
            direction=chosen._rotated(space, jnp.eye(dim, 1))[:, 0],
            counts={"paths": found.paths + trials, "gradients": jnp.uint32(pilot.z.shape[1])},
            flags=doubts_of_fit(problem, found.pilot.is_usable, ratio),
            method="Auto",
            dim=dim,
            option=best.astype(jnp.uint32),
        )
