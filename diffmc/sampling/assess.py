"""Checking a fitted proposal on fresh draws, and packing it up as a sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from diffmc.core.doubts import Doubt, flag
from diffmc.core.inputs import as_choice, as_count
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Problem
from diffmc.sampling.proposals import Proposal
from diffmc.sampling.random import Key, Stream, normal_columns, stream_key
from diffmc.sampling.rotations import Householder
from diffmc.sampling.search import Pilot, log_size, unit
from diffmc.sampling.stratified import MAX_STRATA, Strata

_WIDE = 3.0
_CLEARLY_WORSE = 0.8  # a variance ratio further below 1 than the check's noise explains


def defensive_pilot(problem: Problem, proposal: Proposal, key: Key, size: int) -> Pilot:
    """Draws from the proposal, its mirror image, the standard normal and a wide one.

    A proposal's own draws never visit a region that it has missed, and it is exactly such a
    region that makes the variance large while the error bar looks small.
    """
    dim, shares = problem.space.dim, np.array([4, 1, 2, 1]) / 8
    x = normal_columns(key, dim, size)
    own, mirror, plain, wide = jnp.split(x, (size * np.cumsum(shares)[:-1]).astype(int), axis=1)
    own, mirror = (proposal._sample(part, lambda y: y) for part in (own, mirror))
    z = jnp.concatenate([own, -mirror, plain, _WIDE * wide], axis=1)
    widened = (z**2).sum(0) * (1 - _WIDE**-2) / 2 - dim * np.log(_WIDE)
    ratios = [-proposal._log_weight(z), -proposal._log_weight(-z), jnp.zeros(size), widened]
    log_ratio = logsumexp(jnp.stack(ratios) + jnp.log(shares)[:, None], 0)
    return Pilot(z, problem.values(z), -log_ratio)


def log_variances(pilot: Pilot, log_weight: Array | float) -> Array:
    """For each output, the log variance of one path with these log weights, in scaled units."""
    values = pilot.values / pilot.scales()[:, None]
    mass = jnp.exp(pilot.log_weight - logsumexp(pilot.log_weight))
    mean = (values * mass).sum(-1, keepdims=True)
    # (G w − V)² / w, with the larger of √w and 1/√w taken outside so that nothing overflows
    half = jnp.asarray(log_weight) / 2
    deviation = values * jnp.exp(half - abs(half)) - mean * jnp.exp(-half - abs(half))
    terms = 2 * (log_size(deviation) + abs(half)) + pilot.log_weight
    return logsumexp(terms, -1) - np.log(len(mass))


def variance_ratios(pilot: Pilot, proposal: Proposal) -> Array:
    """For each output, plain sampling's variance over the proposal's; 1 where both are zero."""
    plain, own = log_variances(pilot, 0.0), log_variances(pilot, proposal._log_weight(pilot.z))
    varies = jnp.ptp(pilot.values, axis=-1) > 0
    return jnp.where(varies, jnp.exp(plain - own), 1)


class Stratification(NamedTuple):
    """A recipe's ``stratify`` and ``strata``."""

    along: str | None
    strata: int

    @staticmethod
    def of(stratify: str | None, strata: int) -> "Stratification":
        if stratify is not None:
            stratify = as_choice("stratify", stratify, ("drift", "eigenvector"))
        return Stratification(stratify, as_count("strata", strata, 1, MAX_STRATA))

    def direction(
        self, drift: Array, eigenvector: Callable[[], tuple[Array, Any]]
    ) -> tuple[Array | None, dict[str, Any]]:
        """What to stratify along, and the work that finding it took."""
        if self.along != "eigenvector":
            return drift if self.along else None, {}
        direction, products = eigenvector()
        return direction, {"Hessian-vector products": products}


def doubts_of_fit(problem: Problem, succeeded: Any, ratio: Array) -> Array:
    flags = flag(Doubt.FIT_FAILED, ~jnp.asarray(succeeded))
    flags |= flag(Doubt.RAISES_VARIANCE, succeeded & ~(ratio >= _CLEARLY_WORSE))
    return jnp.where(problem.certain, 0, flags).astype(jnp.uint32)


def assessed(
    method: str,
    problem: Problem,
    key: Key,
    proposal: Proposal,
    succeeded: Any,
    counts: dict[str, Any],
    direction: Array | None = None,
    strata: int = 1,
    paths: int | None = None,
) -> FittedSampler:
    """The sampler for a proposal, stratified if there is a ``direction``, checked on ``paths``."""
    size = problem.pilot_size(paths)
    pilot = defensive_pilot(problem, proposal, stream_key(key, Stream.CHECK.value), size)
    ratio = variance_ratios(pilot, proposal).min()
    counts = counts | {"paths": counts.get("paths", 0) + size}
    return FittedSampler(
        points=Plain() if direction is None else Strata((strata,)),
        rotations=() if direction is None else (Householder.onto(unit(direction)[:, None]),),
        proposal=proposal,
        variance_ratio=ratio,
        direction=None if direction is None else unit(direction),
        counts={kind: jnp.asarray(count, jnp.uint32) for kind, count in counts.items()},
        flags=doubts_of_fit(problem, succeeded, ratio),
        method=method,
        dim=problem.space.dim,
    )


def warm_start(start: Any, problem: Problem, count: int) -> Array | None:
    """The centres of an earlier fit, if it has as many."""
    if start is None:
        return None
    start.ready(problem.space)
    centres = jnp.atleast_2d(getattr(start.proposal, "shift", jnp.zeros((0, 0))))
    return centres if len(centres) == count else None
