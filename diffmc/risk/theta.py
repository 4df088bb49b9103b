"""Theta: how the price changes as today moves forward, with the state and every date held.

Dates are static, so it is a central difference. The steps before the first date are squeezed and
stretched, which keeps their number, and so both sides take the same normals.
"""

from typing import Any

import jax
from jax import Array

from diffmc.core.estimate import Estimate
from diffmc.core.model import Model
from diffmc.engine.book import Priceable
from diffmc.engine.estimate import Settings, announce, estimates
from diffmc.engine.grow import Goal
from diffmc.engine.integrand import Discounted
from diffmc.engine.jobs import Job, Measurement, value_sample
from diffmc.engine.kernel import Integrand
from diffmc.engine.run import Run
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler

_CONTINUOUS_SHARE = 0.01  # of the time to the first date


class Ageing(Job):
    taken = 1

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        estimator = self.estimator(run)
        if not run.sampler.weighted:
            estimator = estimator._replace(condition="values")
        share = _CONTINUOUS_SHARE if integrand._jumps() is False else estimator.paths**-0.2 / 4
        later, earlier = (integrand._kernel(estimator._replace(ageing=a)) for a in (share, -share))
        samples = value_sample(later), value_sample(earlier)

        def sample(z: Array) -> dict[str, Array]:
            quantities, before = (each(z) for each in samples)
            slope = (quantities["value"] - before["value"]) / (2 * later.elapsed)
            return quantities | {"risk": slope[:, None]}

        return Measurement(later, sample, risks=1)


def theta(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | Recipe | None = None,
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
    found = estimates(Ageing(), integrand, Settings(key, paths, sampler, None, chunk_size, goal))
    result = jax.tree.map(lambda x: x[..., 0], found["risk"])
    announce(integrand, result)
    return result
