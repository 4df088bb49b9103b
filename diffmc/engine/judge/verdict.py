"""Adding to a run's estimates the doubts that take further work to find.

Each check is a program of its own, so a direct call compiles only those that it needs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import numpy_for
from diffmc.core.doubts import Doubt
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import concrete, hosted, is_traced, placed
from diffmc.core.modules import edited
from diffmc.engine.breaks.detection import unseen_breaks
from diffmc.engine.judge import step_bias
from diffmc.engine.judge.missed_mean import mean_missed
from diffmc.engine.judge.unmet import nonzero_far_out, wholly_zero
from diffmc.engine.kernel import Integrand, Kernel
from diffmc.engine.plan.plan import Plan
from diffmc.engine.programs.compiled import constant
from diffmc.engine.run.jobs import Job
from diffmc.engine.run.run import Run
from diffmc.engine.run.tally import Found

_WIDE = 1.0  # a variance of the log spot from which a run may miss much of a mean


class Suspicions(NamedTuple):
    """What a run's kernel says of where to look.

    Attributes:
        inexact: An empty tuple if the time steps may bias the values, and otherwise None. That is
            part of the tree's structure, so it is known even under ``jit``.
        wide: Whether the paths may spread so far that they miss much of a mean.
        risk_flags, rough: As in its ``Facts``.
    """

    inexact: tuple[()] | None
    wide: Array
    risk_flags: Array
    rough: Array

    @staticmethod
    def of(kernel: Kernel) -> "Suspicions":
        return Suspicions(
            () if kernel.facts.inexact else None,
            ~(jnp.asarray(kernel.facts.log_variance) < _WIDE) & ~jnp.all(kernel.certain),
            jnp.asarray(kernel.facts.risk_flags, jnp.int32),
            jnp.asarray(kernel.facts.rough),
        )


def only_if(needed: Any, check: Callable[[], Array], otherwise: Any) -> Any:
    """Where ``needed`` is known to be false, the check is not even compiled."""
    known = concrete(needed)
    if known is None:
        return lax.cond(needed, check, lambda: otherwise)
    return check() if known else otherwise


def marked(estimate: Estimate, flags: Any) -> Estimate:
    if is_traced((estimate.flags, flags)):
        return dataclasses.replace(estimate, flags=estimate.flags | flags)
    if not np.any(flags):
        return estimate
    return dataclasses.replace(estimate, flags=placed(hosted(estimate.flags) | hosted(flags)))


def _inherited(found: Found, doubt: Doubt, applies: Any) -> Found:
    """A doubt about a value is one about its derivatives too."""
    flags = hosted(applies) * np.int32(doubt.value)
    return {k: marked(e, flags if k == "value" else flags[..., None]) for k, e in found.items()}


def with_step_bias(found: Found, plan: Plan, run: Run) -> Found:
    price, fixed = constant(found["value"]), constant((plan.integrand._root, plan.sampler))
    value, stderr, ess = plan.padded((price.value, price.stderr, price.ess))
    seen = step_bias.Run(value, stderr, ess, np.float64(price.paths))
    biased, pilot = plan.trimmed(step_bias.step_biased(*fixed, run.key, seen, devices=run.devices))
    found = found | {"value": edited(found["value"], _step_pilot=pilot)}
    return _inherited(found, Doubt.STEP_BIAS, biased)


def with_missed_mean(found: Found, plan: Plan, peak: Array, wide: Array) -> Found:
    price, known = found["value"], concrete(wide)
    if known is not None and not known:
        return found

    def check() -> Array:
        seen = plan.padded((price.value, price.stderr, peak))
        return plan.trimmed(mean_missed(*constant((plan.integrand, plan.sampler, *seen))))

    missed = only_if(wide, check, np.zeros(price.value.shape, bool))
    return _inherited(found, Doubt.MISSED_MEAN, missed)


def with_unmet_events(found: Found, integrand: Integrand, plan: Plan, job: Job) -> Found:
    """A derivative that no path paid towards is as unknown as such a price."""
    risk = found["risk"]
    value, ess, flags = map(hosted, constant((risk.value, risk.ess, risk.flags)))
    zero = (value == 0) & (ess == 0) & (flags & Doubt.NOTHING_PAID.value == 0)
    if not is_traced(zero) and not zero.any():
        return found
    zero = wholly_zero(zero, job.groups(integrand, zero.shape))
    fixed = constant((plan.integrand, dataclasses.replace(job, transformed=False)))

    def check() -> Array:
        return plan.trimmed(nonzero_far_out(*fixed), risks=True)

    far = only_if(zero.any(), check, np.zeros(zero.shape, bool))
    unmet = zero & hosted(far)
    if not is_traced(unmet) and not unmet.any():
        return found
    risk = dataclasses.replace(
        risk, stderr=placed(numpy_for(unmet, risk.stderr).where(unmet, np.inf, risk.stderr))
    )
    return found | {"risk": marked(risk, unmet * np.int32(Doubt.NOTHING_PAID.value))}


def without_wing_tails(found: Found, integrand: Integrand, job: Job) -> Found:
    """A few paths make all of a local vol's bucket in the wings, which is no heavy tail.

    It counts as one only if its error is beyond that of every sound bucket of the same field.
    """
    risk, model = found["risk"], getattr(integrand._root, "model", None)
    if not getattr(model, "_has_local_parameters", False):
        return found
    stderr, flags = map(hosted, constant((risk.stderr, risk.flags)))
    groups, xp = job.groups(integrand, flags.shape), numpy_for(stderr, flags)
    heavy = flags & Doubt.HEAVY_TAIL.value
    sound = xp.where(heavy | ~xp.isfinite(stderr), 0, stderr)
    largest: Any = np.zeros(groups.max() + 1)
    if xp is np:
        np.maximum.at(largest, groups, sound)
    else:
        largest = jnp.asarray(largest).at[groups].max(sound)
    flags = placed(xp.where(stderr < largest[groups], flags ^ heavy, flags))
    return found | {"risk": dataclasses.replace(risk, flags=flags)}


def with_breaks(found: Found, integrand: Integrand, job: Job) -> Found:
    """Mark derivatives that miss a jump or a kink."""
    breaks = unseen_breaks(integrand, job.pathwise, job.only_scores) if job.pathwise else None
    return found if breaks is None else found | {"risk": marked(found["risk"], breaks)}
