"""``mlmc``: a price, and perhaps its Greeks, to a root-mean-square error."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import Doubt
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import as_count, as_positive, placed
from diffmc.core.limits import MAX_STEPS
from diffmc.core.model import Model
from diffmc.engine.fit.samplers import as_sampler
from diffmc.engine.judge import verdict
from diffmc.engine.judge.announce import announce
from diffmc.engine.plan.book import Priceable
from diffmc.engine.plan.plan import plan
from diffmc.engine.programs.host import (
    as_seconds,
    check_agreement,
    check_untraced,
    progress_bar,
    timer,
    until_interrupted,
)
from diffmc.engine.run.jobs import Gradient, Job
from diffmc.engine.run.tally import as_estimates, judged
from diffmc.multilevel.level import Ladder
from diffmc.multilevel.result import BROKEN, Levels, Multilevel
from diffmc.multilevel.samples import Samples
from diffmc.multilevel.search import FIRST_LEVELS, Search, remaining_bias
from diffmc.risk.fields import chosen, parameter_labels
from diffmc.risk.result import Greeks
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key
from diffmc.sampling.sampler import Layout, Sampler

_FINEST_STEPS = 2**14  # by default


def finest_level(ladder: Ladder, name: str, level: int | None, least: int) -> int:
    def last_within(steps: int) -> int:
        return int(math.log(steps / ladder.steps_on(0), ladder.refinement) + 1e-9)

    most = last_within(MAX_STEPS)
    if most < least:
        raise ValueError(
            f"mlmc needs room for {least + 1} levels within {MAX_STEPS:,} steps; level 0 already "
            f"has {ladder.steps:,}"
        )
    if level is None:
        return max(last_within(_FINEST_STEPS), least)
    return as_count(name, level, least, most)


def mlmc(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    tol: float,
    scheme: str | None = None,
    refinement: int = 2,
    sampler: Sampler | Recipe | None = None,
    greeks: bool | str | Sequence[str] = False,
    antithetic: bool | None = None,
    max_step: float | None = None,
    max_level: int | None = None,
    max_cost: int = 2**33,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Multilevel:
    """The price without its time-step bias, to a root-mean-square error of ``tol``.

    Args:
        scheme: By default the model's best that can be coupled; the result says which.
        refinement: 2 or 4: how many steps of a level make one of the level below.
        sampler: As for ``price``. One that needs a fit gets one on each level.
        greeks: True for the model's derivatives too, in ``result.greeks``, each to ``tol``. Field
            names hold only those to ``tol``, and the rest come with whatever error they have.
        antithetic: Whether to average each fine path with its twin. By default, for Milstein's
            scheme where the noise does not commute.
        max_step: The longest step on level 0, which holds every product date; a year by default.
        max_level: The finest level allowed. By default it has at most 16,384 steps.
        max_cost: The budget, in fine steps over all paths. If it or ``max_seconds`` ends first, or
            you interrupt, the estimate so far comes back with a warning. The first three levels
            run one batch each, whatever the budget.
    """
    check_untraced("mlmc", "; for derivatives pass greeks=True")
    words, tol = as_key(key), as_positive("tol", tol)
    ladder = Ladder.of(model, product, scheme, refinement, max_step, antithetic, words)
    max_level = finest_level(ladder, "max_level", max_level, FIRST_LEVELS - 1)
    max_cost = as_count("max_cost", max_cost, 1, 2**62)
    is_late = timer(as_seconds(max_seconds))
    sampler = as_sampler(sampler)
    enforce_rules(ladder.base, advise=False)
    limits = tol, max_level, max_cost, max_seconds is None
    check_agreement((ladder.base._given, words), ladder[1:], type(sampler), greeks, limits)
    job = Job()
    held: dict[str, Any] = {"value": None}
    if greeks is not False:
        job = Gradient("adjoint", terms=False)
        names = parameter_labels((model,))
        held["risk"] = slice(None) if greeks is True else chosen("greeks", greeks, names)

    add_level = functools.partial(Samples, ladder, job=job, sampler=sampler, key=words)
    search = Search(add_level, ladder.refinement, held, [*map(add_level, range(FIRST_LEVELS))])
    for level in search.samples:
        level.grow(1)
    with progress_bar(progress, " steps") as bar, np.errstate(all="ignore"):
        with until_interrupted():  # the estimate so far comes back, marked
            search.run(tol, max_level, max_cost, is_late, bar)
        readings = {name: search.reading(name, tol, max_level) for name in held}
        levels = Levels._of(search.samples, ladder.refinement)
        bias = remaining_bias(search.samples, "value", ladder.refinement)

    broken = (levels.consistency > BROKEN).any(0) * np.int32(Doubt.UNCOUPLED.value)
    broken |= levels._stalled * np.int32(Doubt.SLOW_LEVELS.value)
    readings = {name: r._replace(flags=(r.flags.T | broken.T).T) for name, r in readings.items()}
    paths, coarsest = int(levels.paths.sum()), search.samples[0]
    layout = Layout(coarsest.layout._grown(coarsest.batches).replicates, 1)
    arrays = judged(coarsest.plan.padded(readings), words, float(paths), False)
    found = as_estimates(coarsest.plan.trimmed(arrays), layout)
    found = {name: dataclasses.replace(e, paths=paths) for name, e in found.items()}
    peak = coarsest.readings["value"].tally.sizes.peak
    found = verdict.with_missed_mean(found, coarsest.plan, peak, coarsest.readings["wide"])
    if job.derivative_order:
        finer = ladder.level(1).base
        found = verdict.with_breaks(
            verdict.with_unmet_events(found, finer, plan(finer), job), finer, job
        )
    price = found["value"]
    risk = Greeks._shaped_like((model,), price, found["risk"]) if "risk" in found else None
    announce(ladder.base, price if risk is None else risk._summary())
    return Multilevel(
        **{field.name: getattr(price, field.name) for field in dataclasses.fields(Estimate)},
        bias=placed(bias),
        tol=np.asarray(tol),
        levels=levels,
        greeks=risk,
        scheme=ladder.base.stepping.scheme,
        antithetic=ladder.antithetic,
    )
