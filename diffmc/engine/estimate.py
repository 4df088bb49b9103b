"""From a user's call to checked estimates: fit, run or grow, and announce the doubts."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import EXPLANATIONS, FATAL, Doubt, warn
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import concrete, is_traced, is_transformed
from diffmc.engine.controls import Controlled, as_controls
from diffmc.engine.fit import as_sampler, fitted, with_coefficients
from diffmc.engine.grow import Goal, grow
from diffmc.engine.host import TRACED, check_agreement
from diffmc.engine.jobs import Job
from diffmc.engine.kernel import Integrand
from diffmc.engine.policies import with_policies
from diffmc.engine.run import Run, as_chunk_size, as_paths, parallel
from diffmc.engine.smoothness import unseen_breaks
from diffmc.engine.tally import Reading, as_estimates, judge_all
from diffmc.engine.watch import watched
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key
from diffmc.sampling.sampler import Sampler

_INPUT_DOUBTS = Doubt.INVALID_INPUT | Doubt.IMPLAUSIBLE_INPUT


class Settings(NamedTuple):
    """The user's choices about sampling, as given."""

    key: Any
    paths: int | None
    sampler: Sampler | Recipe | None
    controls: Any
    chunk_size: int | None
    goal: Goal | None


def _read(integrand: Integrand, job: Job, run: Run) -> tuple[dict[str, Reading], Array]:
    """The readings, and the doubts about any pathwise derivatives of them."""
    measurement = job.agreed(integrand, run)
    tallies = run.tally(measurement.kernel, measurement.sample, measurement.extra)
    return measurement.readings(run, tallies), jnp.asarray(measurement.kernel.risk_flags, jnp.int32)


@parallel
def _batch(work: tuple[Integrand, Job], run: Run) -> dict[str, Reading]:
    return _read(*work, run)[0]


@parallel
def _whole(work: tuple[Integrand, Job], run: Run) -> tuple[dict[str, Estimate], Array]:
    (readings, risk_flags), layout = _read(*work, run), run.layout
    arrays = judge_all(readings, run.key, float(layout.paths), layout.size > 2)
    return as_estimates(arrays, layout), risk_flags


def with_breaks(
    found: dict[str, Estimate], integrand: Integrand, job: Job, risk_flags: Any = 0
) -> dict[str, Estimate]:
    """Mark derivatives that miss a jump or a kink, and watch for any that JAX takes later."""
    order = 2 if job.traced else job.pathwise
    breaks = unseen_breaks(integrand, order, job.only_scores) if order else None
    if breaks is not None and job.pathwise:
        missed = breaks if job.pathwise > 1 else breaks & ~Doubt.MISSED_KINK.value
        found["risk"] = dataclasses.replace(found["risk"], flags=found["risk"].flags | missed)
    if not job.traced:
        return found
    flags, at_run_time = jnp.asarray(risk_flags), breaks is not None
    if breaks is not None:
        flags |= breaks
    if getattr(integrand._root, "policies", ()):
        flags, at_run_time = flags | Doubt.FIXED_POLICY.value, True
    taken = {"value": 0, "risk": job.taken}
    return {
        name: watched(e, integrand, taken[name], flags, at_run_time) for name, e in found.items()
    }


def estimates(
    job: Job, integrand: Integrand, settings: Settings, fields: np.ndarray | None = None
) -> dict[str, Estimate]:
    key, goal, controls = as_key(settings.key), settings.goal, as_controls(settings.controls)
    paths = as_paths(settings.paths) if goal is None else goal.batch
    chunk_size = as_chunk_size(settings.chunk_size)
    recipe = as_sampler(settings.sampler)
    if goal is not None:
        if is_traced((integrand, key)):
            raise TypeError(TRACED)
        check_agreement((job, integrand._given, key), goal.shared)

    integrand = with_policies(integrand, key)
    if controls:
        integrand = Controlled(integrand, controls)
    sampler = fitted(recipe, integrand, key)
    if isinstance(integrand, Controlled):
        integrand = with_coefficients(integrand, sampler, key)
    run = functools.partial(Run, integrand, key, paths, sampler, chunk_size)
    if goal is None:
        job = dataclasses.replace(job, traced=True) if is_transformed() else job
        found, risk_flags = _whole((integrand, job), run())
        return with_breaks(found, integrand, job, risk_flags)
    found = grow(lambda i: _batch((integrand, job), run(i)), key, run().layout, goal, fields)
    return with_breaks(found, integrand, job)


def has_doubts(estimate: Estimate) -> bool:
    flags = concrete(estimate.flags)
    return flags is not None and bool(flags.any())


def announce(inputs: Any, estimate: Estimate) -> None:
    """Turn an estimate's doubts into an error or warnings, unless a transformation hides them."""
    if not has_doubts(estimate):
        return
    messages = estimate._explain()
    if any(doubt in _INPUT_DOUBTS for doubt in messages):
        enforce_rules(inputs)
    for doubt in messages.keys() & set(FATAL & ~_INPUT_DOUBTS):
        raise ValueError(EXPLANATIONS[doubt])
    for doubt, message in messages.items():
        if doubt not in _INPUT_DOUBTS:
            warn(message)
