"""A portfolio's products, each on paths of its own, shared out by variance and cost."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import enforce_rules
from diffmc.core.estimate import Estimate
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.fit.samplers import fitted, parts_of
from diffmc.engine.judge.step_bias import with_pilots_added
from diffmc.engine.kernel import Integrand
from diffmc.engine.plan.plan import plan
from diffmc.engine.programs.compiled import compiled
from diffmc.engine.programs.host import progress_bar, timer, until_interrupted
from diffmc.engine.run.grow import Goal
from diffmc.engine.run.pooling import stacked, weighted_sum
from diffmc.engine.run.tally import Found
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.separately import Separately

_PILOT = 4096
_LEAST_SHARE = 0.05  # of an equal one, since the pilot may have missed a part's variance
_LEAST_PATHS = 512
_GROWTH = 8  # at most, from one round to the next


@compiled
def _cost(integrand: Integrand) -> Array:
    """A path's work, as the numbers that its steps draw and move. A clock would not repeat."""
    kernel = integrand._kernel()
    return 1 + jnp.sum(kernel.space.dt > 0) * (kernel.space.factors + kernel.state)


class Parts(NamedTuple):
    """``run`` takes a part, a key, a count of paths and a sampler."""

    run: Callable[[Integrand, Key, int, Sampler], Found]
    integrands: Sequence[Integrand]
    samplers: Sequence[Sampler]
    weights: np.ndarray
    costs: np.ndarray
    key: Key

    @staticmethod
    def of(run: Callable[..., Found], whole: Integrand, sampler: Separately, key: Key) -> "Parts":
        enforce_rules(whole, advise=False)
        whole = with_policies(whole, key)
        (parts, weights), samplers = parts_of(whole), fitted(sampler, whole, key).sampler
        costs = np.array([_cost(plan(part._traced()).integrand) for part in parts], float)
        return Parts(run, parts, samplers, weights, costs, stream_key(key, Stream.PARTS.value))

    def _round(self, number: int, counts: np.ndarray) -> list[Found]:
        key, each = stream_key(self.key, number), zip(self.integrands, self.samplers, strict=True)
        return [
            self.run(part, stream_key(key, i), max(round(counts[i]), _LEAST_PATHS), sampler)
            for i, (part, sampler) in enumerate(each)
        ]

    def _shares(self, each: list[Found]) -> np.ndarray:
        """Of the paths, for the least variance of the price at a given cost."""
        prices = [found["value"] for found in each]
        deviations = stacked(prices, "stderr") * np.sqrt(stacked(prices, "paths") / self.costs)
        known = np.isfinite(deviations)  # a part that has yet to pay counts as the noisiest
        sizes = abs(self.weights) * np.where(known, deviations, deviations[known].max(initial=0))
        sizes = np.maximum(sizes, _LEAST_SHARE * sizes.mean()) if sizes.any() else sizes + 1
        return sizes / sizes.sum()

    def _total(self, each: list[Found]) -> Found:
        def added(parts: list[Estimate]) -> Estimate:
            variances, flags = stacked(parts, "stderr") ** 2, stacked(parts, "flags")
            return weighted_sum(parts, self.weights, variances, flags)

        total = {name: added([found[name] for found in each]) for name in each[0]}
        prices = [found["value"] for found in each]
        return total | {"value": with_pilots_added(total["value"], prices, self.weights)}

    def estimates(self, paths: int, goal: Goal | None, fields: np.ndarray | None) -> Found:
        """Each round has fresh paths, shared out by the round before. Only the last one counts."""
        pilot = self._round(0, np.full(len(self.costs), _PILOT))
        each = self._round(1, paths * self._shares(pilot))
        if goal is None:
            return self._total(each)
        is_late, number = timer(goal.max_seconds), 1
        with progress_bar(goal.progress, " rounds") as bar, until_interrupted():
            while (worst := goal.marked(self._total(each), fields)[1]) > 1:
                if paths >= goal.max_paths or is_late():
                    break
                paths = min(round(paths * min(1.2 * worst**2, _GROWTH)), goal.max_paths)
                each = self._round(number := number + 1, paths * self._shares(each))
                bar.update()
        return goal.marked(self._total(each), fields)[0]
