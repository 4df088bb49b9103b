"""From a user's call to checked estimates: fit, plan, run and judge."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.doubts import Doubt
from diffmc.core.functions import traced, with_closures_hidden
from diffmc.core.inputs import is_traced
from diffmc.core.internals import is_transformed
from diffmc.core.modules import edited
from diffmc.engine.breaks.choice import as_chosen, integrates_lines
from diffmc.engine.breaks.detection import unseen_breaks
from diffmc.engine.fit.controls import Controlled, as_controls
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.fit.samplers import as_sampler, fitted, with_coefficients
from diffmc.engine.judge import verdict
from diffmc.engine.judge.verdict import Suspicions
from diffmc.engine.judge.watch import Watched, watched
from diffmc.engine.kernel import Integrand
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.discrete import ReadsOwnFields
from diffmc.engine.plan.plan import Plan
from diffmc.engine.plan.unrelated import steps_apart
from diffmc.engine.programs.host import TRACED, check_agreement
from diffmc.engine.run.grow import Goal, grow
from diffmc.engine.run.items import Item, one_by_one
from diffmc.engine.run.jobs import Job, Slope
from diffmc.engine.run.parts import Parts
from diffmc.engine.run.pathwise import differentiated
from diffmc.engine.run.run import OpenRun, Run, as_chunk_size, as_paths, parallel
from diffmc.engine.run.tally import Found, Reading, as_estimates, judge_all, judged
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.separately import Separately

_PATHWISE_DOUBTS = Doubt.HEAVY_TAIL | Doubt.NOTHING_PAID
_BATCH_OF_LINES = 2**12  # each costs several paths, and few are needed


class Settings(NamedTuple):
    """The user's choices about sampling, as given."""

    key: Any
    paths: int | None
    sampler: Sampler | Recipe | Separately | None
    controls: Any
    chunk_size: int | None
    goal: Goal | None


@parallel
def _read(work: tuple[Integrand, Job], run: Run) -> tuple[dict[str, Reading], Suspicions]:
    measurement = work[1].checked_across_processes(work[0], run)
    tallies = run.tally(measurement.kernel, measurement.sample, measurement.extra)
    return measurement.readings(run, tallies), Suspicions.of(measurement.kernel)


_judged_in_a_program = jax.jit(judge_all)


def _run_once(work: tuple[Integrand, Job], run: Run) -> tuple[Found, Array, Suspicions]:
    """The estimates, the largest path of each value, and where else to look for doubts."""
    readings, suspicions = _read(work, run if is_transformed() else OpenRun.of(run))
    facts = readings, run.key, run.paths, run.layout.size > 2
    if is_transformed():
        arrays = _judged_in_a_program(*facts)
    else:
        with jax.default_device(suspicions.wide.addressable_shards[0].device):
            arrays = judged(*facts)
    return as_estimates(arrays, run.layout), readings["value"].tally.sizes.peak, suspicions


def _audit(inputs: Watched, moving: Integrand) -> Any:
    """What ``greeks`` would say of the paths' own derivatives, in one direction that mixes them."""
    integrand, sizes = inputs.integrand, []
    subjects = (with_closures_hidden(differentiated(x, terms=True)) for x in (integrand, moving))
    for value, moves in zip(*map(jax.tree.leaves, subjects), strict=True):
        sizes.append(jnp.maximum(abs(jnp.ravel(value)), 0.1) * moves)
    direction = jnp.concatenate(sizes)
    job = Slope("forward", True, direction * np.sqrt(np.arange(2, 2 + len(direction))))

    def check() -> Array:
        found = _run_once((integrand, job), inputs.run)[0]
        flags = verdict.with_unmet_events(
            found, integrand, Plan(integrand, inputs.run.sampler), job
        )["risk"].flags
        return jnp.bitwise_or.reduce(flags, axis=None) & _PATHWISE_DOUBTS.value

    try:
        return verdict.only_if(
            inputs.rough | ~np.bool_(integrand._root._is_tame()), check, np.int32(0)
        )
    except ReadsOwnFields:  # `greeks` refuses such a model, and JAX does not mind it
        return 0


def _under_watch(
    found: Found, integrand: Integrand, job: Job, run: Run, doubts: Suspicions
) -> Found:
    """The estimates, ready for any derivatives that JAX takes of them."""
    root, flags, closure = integrand._root, doubts.risk_flags, integrand._closure()
    if (breaks := unseen_breaks(integrand, 2, job.only_scores)) is not None:
        flags |= breaks
    if jax.tree.leaves(getattr(root, "policies", ())):
        flags |= Doubt.FIXED_POLICY.value | root._risk_doubts
    inputs, audit = Watched(integrand, run, closure, flags, doubts.rough), None
    if isinstance(root, Discounted) and not (job.derivative_order or is_traced(closure)):
        audit = _audit if root.model.rough_fields or not root._is_tame() else None
    taken = {"value": 0, "risk": job.derivative_order}
    return {name: watched(e, inputs, taken[name], audit) for name, e in found.items()}


def _parts(job: Job, integrand: Integrand, settings: Settings, sampler: Separately) -> Parts:
    if getattr(job, "terms", False):
        raise ValueError("Separately takes no derivatives in the terms; price each product itself")

    def run(part: Integrand, key: Any, paths: int, sampler: Sampler) -> Found:
        own = settings._replace(key=key, paths=paths, sampler=sampler, goal=None)
        return estimates(job, part, own)

    return Parts.of(run, integrand, sampler, as_key(settings.key))


def _items(job: Job, whole: Discounted, settings: Settings, rooms: list[int]) -> list[Item]:
    def run(item: Integrand, room: int, paths: int) -> Found:
        return estimates(job, item, settings._replace(paths=paths, goal=None), room=room)

    pairs = zip(map(whole.of, whole.items), rooms, strict=True)
    return [functools.partial(run, *pair) for pair in pairs]


def estimates(
    job: Job,
    integrand: Integrand,
    settings: Settings,
    fields: np.ndarray | None = None,
    room: int = 0,
) -> Found:
    """The ``"value"``, and if the job takes derivatives, the ``"risk"``.

    ``fields`` says which of the model's fields each derivative is in, for a relative tolerance.
    ``room`` is as for ``plan``.
    """
    key, goal, controls = as_key(settings.key), settings.goal, as_controls(settings.controls)
    paths = as_paths(settings.paths) if goal is None else goal.batch
    chunk_size = as_chunk_size(settings.chunk_size)
    if isinstance(settings.sampler, Separately):
        return _parts(job, integrand, settings, settings.sampler).estimates(paths, goal, fields)
    recipe = as_sampler(settings.sampler)
    integrand = integrand._traced()
    if goal is not None:
        if is_traced((integrand, key, recipe)):
            raise TypeError(TRACED)
        check_agreement((job, integrand._given, key), goal.shared, jax.tree.structure(recipe))

    # Fit
    integrand = with_policies(integrand, key)._with_steps_for(recipe._dimension)
    if controls:
        integrand = Controlled(integrand, traced(controls, integrand._setting()))
    sampler = traced(fitted(recipe, integrand, key), integrand._setting())
    if isinstance(integrand, Controlled):
        integrand = with_coefficients(integrand, sampler, key)
    if goal is not None and integrates_lines(sampler):
        paths = min(paths, _BATCH_OF_LINES)

    # Plan
    plan = job.plan(integrand, sampler, room)
    # A sampler that was made for the whole list does not suit an item, nor do all its terms.
    general = isinstance(recipe, Sampler) and recipe._dimension is None and plan.risks is None
    if general and (rooms := steps_apart(integrand, plan.integrand)):
        items = _items(job, cast(Discounted, integrand), settings, rooms)
        return one_by_one(items, paths, goal, fields)
    sampled, drawn = plan.integrand, plan.sampler
    if job.follows_paths:
        sampled, drawn = as_chosen(sampled, drawn, job.derivative_order > 0 or is_transformed())
    run = edited(Run(plan.integrand, key, paths, sampler, chunk_size), sampler=drawn)

    # Run
    if goal is None:
        job = dataclasses.replace(job, transformed=True) if is_transformed() else job
        found, peak, suspicions = _run_once((sampled, job), run)
    else:
        runs = (edited(run, batch=np.uint32(i * run.layout._stride)) for i in itertools.count())
        each = (_read((sampled, job), one) for one in runs)
        first, suspicions = next(each)
        readings = itertools.chain([first], (later for later, _ in each))
        found, peak = grow(readings, key, run.layout, goal, plan.padded_fields(fields))
    found = {name: plan.trimmed(e, risks=name == "risk") for name, e in found.items()}

    # Judge
    if suspicions.inexact is not None:
        found = verdict.with_step_bias(found, plan, run)
    found = verdict.with_missed_mean(found, plan._replace(integrand=sampled), peak, suspicions.wide)
    if job.derivative_order:
        found = verdict.with_unmet_events(found, integrand, plan, job)
        found = verdict.without_wing_tails(found, integrand, job)
        found = verdict.with_breaks(found, integrand, job)
        found["risk"] = verdict.marked(found["risk"], np.int32(integrand._root._risk_doubts))
    return _under_watch(found, integrand, job, run, suspicions) if job.transformed else found
