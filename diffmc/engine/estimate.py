"""From a user's call to checked estimates: fit, run or grow, and announce the doubts."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import Doubt, warn
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import concrete
from diffmc.engine.controls import Controlled, as_controls
from diffmc.engine.fit import check_sampler, fitted, with_coefficients
from diffmc.engine.grow import TRACED, Goal, grow
from diffmc.engine.integrand import Integrand
from diffmc.engine.jobs import Mean
from diffmc.engine.run import Run, as_chunk_size, as_paths, parallel
from diffmc.engine.tally import Reading, as_estimates, judge_all
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.sobol import Sobol

_INPUT_DOUBTS = Doubt.INVALID_INPUT | Doubt.IMPLAUSIBLE_INPUT


class Settings(NamedTuple):
    """The user's choices about sampling, as given."""

    key: Any
    paths: int | None
    sampler: Sampler | Recipe | None
    controls: Any
    chunk_size: int | None
    goal: Goal | None


@parallel
def _batch(integrand: Integrand, run: Run, *, job: Mean) -> dict[str, Reading]:
    return job.read(integrand, run)


@parallel
def _whole(integrand: Integrand, run: Run, *, job: Mean) -> dict[str, Estimate]:
    layout = run.layout
    arrays = judge_all(job.read(integrand, run), run.key, float(layout.paths), layout.size > 2)
    return as_estimates(arrays, layout)


def estimates(
    job: Mean, integrand: Integrand, settings: Settings, fields: np.ndarray | None = None
) -> dict[str, Estimate]:
    key, goal, controls = as_key(settings.key), settings.goal, as_controls(settings.controls)
    paths = as_paths(settings.paths) if goal is None else goal.batch
    chunk_size = as_chunk_size(settings.chunk_size)
    recipe = Sobol() if settings.sampler is None else settings.sampler
    check_sampler(recipe)
    if goal and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((integrand, key))):
        raise TypeError(TRACED)

    if controls:
        integrand = Controlled(integrand, controls)
    sampler = fitted(recipe, integrand, key)
    if isinstance(integrand, Controlled):
        integrand = with_coefficients(integrand, sampler, key)
    run = functools.partial(Run, integrand, key, paths, sampler, chunk_size)
    if goal is None:
        return _whole(integrand, run(), job=job)
    return grow(lambda i: _batch(integrand, run(i), job=job), key, run().layout, goal, fields)


def announce(inputs: Any, estimate: Estimate) -> None:
    """Turn an estimate's doubts into an error or warnings, unless a transformation hides them."""
    flags = concrete(estimate.flags)
    if flags is None or not flags.any():
        return
    messages = estimate._explain()
    if any(doubt in _INPUT_DOUBTS for doubt in messages):
        enforce_rules(inputs)
    for doubt, message in messages.items():
        if doubt not in _INPUT_DOUBTS:
            warn(message)
