"""Theta: how the price changes as today moves forward, with the state and every date held.

Dates are static, so it is a central difference. The steps before the first date are squeezed and
stretched, which keeps their number, and so both sides take the same normals.
"""

import math
from typing import Any

import equinox as eqx
from jax import Array

from diffmc.core.estimate import Estimate, rearranged
from diffmc.core.model import Model
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.judge.announce import announced
from diffmc.engine.kernel import Integrand
from diffmc.engine.plan.book import Priceable
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.run.grow import Goal
from diffmc.engine.run.jobs import GROWN, Job, Measurement, value_sample
from diffmc.engine.run.run import Run, as_paths
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.separately import Separately

_CONTINUOUS_SHARE = 0.01


def _share_for_jumps(paths: int) -> float:
    """It falls as the fifth root of the paths, in halves, so that few counts need a program."""
    return 2.0 ** -round(math.log2(paths) / 5) / 4


class Ageing(Job):
    """``share`` is of the time to the first date."""

    share: float = eqx.field(static=True)

    derivative_order = 1

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        estimator = self.estimator(run)
        if not run.sampler.weighted:
            estimator = estimator._replace(condition="values")
        shares = self.share, -self.share
        later, earlier = (integrand._kernel(estimator._replace(ageing=a)) for a in shares)
        samples = value_sample(later), value_sample(earlier)

        def sample(z: Array) -> dict[str, Array]:
            quantities, before = (each(z) for each in samples)
            slope = (quantities["value"] - before["value"]) / (2 * later.facts.elapsed)
            return quantities | {"risk": slope[:, None]}

        return Measurement(later, sample, risks=1)


def theta(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | Recipe | Separately | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_paths: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
) -> Estimate:
    """The price's derivative in today's date, for a year. A call's is usually negative.

    Spots, variances and forward rates stay as they are, and so does what is fixed or paid today.
    The arguments are those of ``price``, but for ``controls``.
    """
    integrand = Discounted.given(model, product, max_step, scheme)
    goal = Goal.of(paths, tol, rtol, max_paths, max_seconds, progress)
    length = as_paths(paths) if goal is None else GROWN
    job = Ageing(
        _CONTINUOUS_SHARE if integrand._discontinuous() is False else _share_for_jumps(length)
    )
    found = estimates(job, integrand, Settings(key, paths, sampler, None, chunk_size, goal))
    result = rearranged(found["risk"], lambda x: x[..., 0])
    return announced(integrand, result)
