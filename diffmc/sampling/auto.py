"""``Auto``: Sobol points, spent on the directions that matter.

A pilot finds where the payoff pays, which suggests a few proposals. For each, the eigenvectors of
``E[∇h ∇hᵀ]``, with ``h`` the weighted payoff, become the leading coordinates: the active subspace
of Constantine (2015). The proposal that is best for plain sampling is often not the best for Sobol
points, so each combination is tried on fresh points, and the least variance wins.

A payoff with one kink or jump is also tried with its leading direction integrated out.
"""

from typing import Any, NamedTuple, cast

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
from diffmc.sampling.proposals import Mixture, ScaledMixture, ShiftScale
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
_CHOICES = *_OPTIONS, "a learned rotation, and the leading direction integrated out"
ALONG_LINE = len(_OPTIONS)
_WIDENED = 3  # the option that a line starts from, under which the weighted payoff's tail vanishes
_LINE_COST = 4.0  # in paths, less what lines go on to gain from a run's further points
_LINE_GRADIENTS, _LINE_REPLICATES = 512, 8


class Chosen(FittedSampler):
    """What ``Auto`` settled on. ``variance_ratio`` is for a short run; a longer one gains more."""

    option: Array

    @property
    def choice(self) -> str:
        return _CHOICES[int(self.option)]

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
    directions = leading(key, columns, min(_RANK, space.dim))
    proposal = ScaledMixture(shift, weights, jnp.asarray(option.scale), directions[:, 0])
    return Composed(Plain(), _rotations(space, directions, option.rotated), proposal)


def _rotations(space: Space, directions: Columns, rotated: Any = True) -> tuple[Rotation, ...]:
    """The directions lead, and bridge order follows."""
    bridge = Bridge()
    (in_bridge_order,) = jax.linear_transpose(lambda x: bridge(space, x), directions)(directions)
    rotation = Householder.onto(in_bridge_order)
    rotation = Householder(rotation.v, rotation.w * rotated)
    if space.dim > _DENSE:
        return rotation, bridge
    return (Matrix(bridge(space, rotation(space, jnp.eye(space.dim)))),)


def _for_lines(lines: Problem, proposal: ShiftScale, z: Columns, key: Key) -> tuple[Rotation, ...]:
    """Onto the proposal's axis, and the directions that matter once that is integrated out."""
    axis, space = proposal.axis[:, None], lines.space

    def total(z: Columns) -> Array:
        return (lines.chunk(z)[0] * jnp.exp(proposal._log_weight(z))).sum()

    slopes = in_chunks(jax.grad(total), z)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    others = leading(key, slopes - axis * matmul(axis.T, slopes), min(_RANK, space.dim))
    return _rotations(space, jnp.c_[axis, others[:, :-1]])


def _trial(sampler: Composed, target: Problem, pilot: Pilot, points: Columns) -> Array:
    """The weighted outputs on whole scramblings of a few Sobol points."""

    def weighted(x: Columns) -> Array:
        z, log_weight = sampler._transformed(target.space, x)
        return target.values(z) / pilot.scales()[:, None] * jnp.exp(jnp.asarray(log_weight))

    values = in_chunks(weighted, points)
    return values.reshape(len(values), -1, _TRIAL_SIZE)


def _variances(values: Array) -> Array:
    """Each output's, for a path."""
    return _TRIAL_SIZE * values.mean(2).var(1, ddof=1)


def _missed(sampler: Composed, pilot: Pilot, values: Array) -> Array:
    """The variance that the search's pilot shows and a trial has not reached.

    Such a trial looks better than it is, and Sobol points will not reduce that part.
    """
    whole = jnp.exp(log_variances(pilot, sampler.proposal._log_weight(pilot.z)))  # type: ignore[union-attr]
    return jnp.maximum(whole - 4 * values.var((1, 2)), 0)


class _Trial(NamedTuple):
    sampler: Composed
    variances: Array
    missed: Array


def _line_trial(
    start: _Trial, problem: Problem, target: Problem, pilot: Pilot, points: Columns, key: Key
) -> _Trial | None:
    """With the leading direction of ``start`` integrated out, if the problem has one break."""
    proposal = cast(ScaledMixture, start.sampler.proposal)._first()
    if (lines := problem.along(proposal, True)) is None:
        return None
    sampler = Composed(Plain(), start.sampler.rotations, proposal)
    z = sampler._transformed(lines.space, points[:, -_LINE_GRADIENTS:])[0]
    sampler = Composed(Plain(), _for_lines(lines, proposal, z, key), proposal)
    lined = cast(Problem, target.along(proposal, False))
    values = _trial(sampler, lined, pilot, points[:, : _LINE_REPLICATES * _TRIAL_SIZE])
    sampler = Composed(Plain(), sampler.rotations, start.sampler.proposal)  # as the others' are
    return _Trial(sampler, _variances(values), start.missed)


def _best(trials: _Trial, costs: np.ndarray, pilot: Pilot, certain: Array) -> tuple[Array, Array]:
    """Which trial has the least variance for its cost, and its gain over plain sampling."""
    plain, varies = jnp.exp(log_variances(pilot, 0.0)), jnp.ptp(pilot.values, axis=1) > 0
    relative = jnp.maximum(
        (trials.variances + trials.missed) / plain, jnp.finfo(plain.dtype).eps ** 2
    )
    relative = jnp.where(varies, relative, 1)
    # Each output's variance is set against its best, so that none is given up for another.
    regret = (relative / relative.min(0)).mean(1) * costs
    best = jnp.where(certain, 0, jnp.nan_to_num(regret, nan=jnp.inf).argmin())
    return best, 1 / jnp.where(varies, relative[best], 0).max()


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

        def trial(option: _Option) -> _Trial:
            sampler = _candidate(option, space, evidence, key)
            values = _trial(sampler, target, found.pilot, points)
            return _Trial(sampler, _variances(values), _missed(sampler, found.pilot, values))

        options = _Option(*map(np.array, zip(*_OPTIONS.values(), strict=True)))
        trials, costs = lax.map(trial, options), options.handicap
        paths = found.paths + len(_OPTIONS) * points.shape[1]
        counts = {"paths": paths, "gradients": jnp.uint32(pilot.z.shape[1])}
        start = jax.tree.map(lambda x: x[_WIDENED], trials)
        if (lined := _line_trial(start, problem, target, found.pilot, points, key)) is not None:
            trials = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), trials, lined)
            costs = np.append(costs, _LINE_COST * costs.min())
            counts["lines"] = jnp.uint32(_LINE_GRADIENTS + _LINE_REPLICATES * _TRIAL_SIZE)
        best, ratio = _best(trials, costs, found.pilot, problem.certain)
        chosen = jax.tree.map(lambda x: x[best], trials.sampler)
        return Chosen(
            points=SobolPoints(self.replicates, _LEAST_REPLICATES),
            rotations=chosen.rotations,
            proposal=chosen.proposal,
            variance_ratio=ratio,
            direction=chosen._rotated(space, jnp.eye(dim, 1))[:, 0],
            counts=counts,
            flags=doubts_of_fit(problem, found.pilot.is_usable, ratio),
            method="Auto",
            dim=dim,
            option=best.astype(jnp.uint32),
        )
