"""Giles's adaptive algorithm: ``E[P_L] = E[P_0] + Σ E[P_l − P_{l−1}]``, at the least cost.

With variances ``V`` and costs ``C``, a level gets paths in proportion to ``√(V/C)``. Sobol points
follow no such law, so there the level with the most variance for its cost is doubled (Giles and
Waterhouse, 2009). Levels are added until the last corrections imply a small enough bias.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from diffmc.core.doubts import Doubt
from diffmc.engine.run.tally import Reading, Sizes, Tally
from diffmc.multilevel.result import VARIANCE_SHARE, decay
from diffmc.multilevel.samples import Samples

FIRST_LEVELS = 3
_FEW_PAYING = 30
_HIDDEN_SHARE = 0.01  # of the variance allowed
_BLIND_PATHS = 2**17  # on each of the first levels, before it is believed that nothing pays
_GROWTH = 8  # at most, between looks at the variances


def error_variances(samples: Sequence[Samples], name: str, refinement: int) -> np.ndarray:
    """Each level's squared error, with allowances for what a small sample can miss.

    The variance is not believed to fall much faster than it has on the levels before.
    """
    errors = np.stack([s.moments(name)[1] for s in samples])
    paths = np.array([s.paths for s in samples]).reshape(-1, *[1] * (errors.ndim - 1))
    variances = errors**2 * paths
    beta = np.clip(np.nan_to_num(decay(variances, refinement), nan=2), 0.5, 2)
    for level in range(2, len(samples)):
        variances[level] = np.maximum(variances[level], variances[level - 1] / refinement**beta / 2)
    return variances / paths + _hidden(samples, name, refinement)


def _hidden(samples: Sequence[Samples], name: str, refinement: int) -> np.ndarray:
    """A level on which few paths pay may hide two more, as large as its neighbours have shown."""
    peaks = np.stack([s.readings[name].tally.sizes.peak for s in samples])
    paths = np.array([s.paths for s in samples]).reshape(-1, *[1] * (peaks.ndim - 1))
    finer = np.subtract.outer(*[np.arange(len(samples))] * 2).clip(0).reshape(-1, *paths.shape)
    hidden = (peaks * float(refinement) ** (-finer / 2)).max(1) / paths
    sparse = np.stack([s.paying for s in samples]) < _FEW_PAYING
    sparse = sparse.reshape(sparse.shape + (1,) * (peaks.ndim - sparse.ndim))
    return 2 * sparse * hidden**2


def remaining_bias(samples: Sequence[Samples], name: str, refinement: int) -> np.ndarray:
    """The sum of the corrections still to come, if they fall as a power of the step.

    One may be small by chance or at a change of sign, so the largest of the last three is used. The
    power is kept between 1/2 and 1, the weak orders that the schemes have.
    """
    mean, error = map(np.stack, zip(*(s.moments(name) for s in samples), strict=True))
    alpha = np.nan_to_num(decay(mean, refinement, abs(mean) > 3 * error), nan=1)
    ratio = refinement ** np.clip(alpha, 0.5, 1)
    sizes = np.sqrt(np.maximum(mean**2 - error**2, 0))[:0:-1][:3]
    return np.max([size / ratio**back for back, size in enumerate(sizes)], 0) / (ratio - 1)


def _allocation(samples: Sequence[Samples], variances: np.ndarray, allowed: float) -> list[int]:
    """The batches for each level. ``variances`` has a column for each quantity held to it."""
    batches = np.array([s.batches for s in samples])
    costs = np.array([s.steps * s.paths for s in samples], float)[:, None]
    worst = variances[:, variances.sum(0).argmax()]
    if not worst.sum() > allowed:
        return batches.tolist()
    if samples[0].layout.nested:
        batches[(worst / costs[:, 0]).argmax()] *= 2
        return batches.tolist()
    growth = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(0) / allowed
    growth = growth.max(1)
    if (growth > _GROWTH).any():  # such a level's variance is a guess, which must not size the rest
        growth = np.where(growth > _GROWTH, _GROWTH, 1)
    return np.ceil(batches * np.maximum(growth, 1)).astype(int).tolist()


@dataclasses.dataclass
class Search:
    """``held`` picks, for each reading, the entries that must meet the tolerance."""

    add_level: Callable[[int], Samples]
    refinement: int
    held: dict[str, Any]
    samples: list[Samples]

    def _columns(self, measure: Callable[..., np.ndarray], leading: tuple[int, ...]) -> np.ndarray:
        parts = [measure(self.samples, k, self.refinement)[..., i] for k, i in self.held.items()]
        return np.concatenate([np.reshape(x, (*leading, -1)) for x in parts], -1)

    def _wanted(self, allowed: float) -> list[int]:
        samples = self.samples
        unsure = self._columns(_hidden, (len(samples),)).max(1) > _HIDDEN_SHARE * allowed
        if unsure.any():
            return [s.batches * (1 + int(short)) for s, short in zip(samples, unsure, strict=True)]
        wanted = _allocation(samples, self._columns(error_variances, (len(samples),)), allowed)
        unpaid = ~np.any([s.paying for s in samples], 0)
        if np.any(unpaid & (samples[0].readings["value"].must_pay > 0)):
            for i, level in enumerate(samples[:FIRST_LEVELS]):
                wanted[i] = max(wanted[i], level.batches * (1 + (level.paths < _BLIND_PATHS)))
        return wanted

    def run(
        self, tol: float, max_level: int, max_cost: int, is_late: Callable[[], bool], bar: Any
    ) -> None:
        samples = self.samples
        while not is_late():
            wanted = self._wanted(VARIANCE_SHARE * tol**2)
            if wanted == [s.batches for s in samples]:
                biased = self._columns(remaining_bias, ()).max() > _bias_limit(tol)
                if not biased or len(samples) > max_level:
                    return
                finer, spent = self.add_level(len(samples)), sum(s.steps * s.paths for s in samples)
                if spent + finer.steps * finer.layout.paths > max_cost:
                    return
                finer.grow(1)
                samples.append(finer)
                continue
            pairs = list(zip(samples, wanted, strict=True))
            bar.total = sum(s.steps * s.layout.paths * count for s, count in pairs)
            if bar.total > max_cost or any(count > s.most_batches for s, count in pairs):
                return
            for level, count in pairs:
                if count > level.batches and not is_late():
                    level.grow(count)
                    bar.update(sum(s.steps * s.paths for s in samples) - bar.n)

    def reading(self, name: str, tol: float, max_level: int) -> Reading:
        """The sum over the levels, marked where it falls short."""
        each = [s.readings[name] for s in self.samples]
        paths = sum(s.paths for s in self.samples)
        sizes = [
            r.tally.sizes._replace(peak=r.tally.sizes.peak * paths / s.paths)
            for r, s in zip(each, self.samples, strict=True)
        ]
        variance = error_variances(self.samples, name, self.refinement).sum(0)
        total = Tally(
            sum(r.tally.mean for r in each), variance**0.5, functools.reduce(Sizes.merge, sizes)
        )
        held = np.zeros(variance.shape, bool)
        held[..., self.held[name]] = True
        unfinished = held & (variance > VARIANCE_SHARE * tol**2)
        biased = held & (remaining_bias(self.samples, name, self.refinement) > _bias_limit(tol))
        if len(self.samples) <= max_level:  # so it was the budget that left the bias
            unfinished |= biased
        flags = np.bitwise_or.reduce([r.flags for r in each])
        flags = flags | unfinished * np.int32(Doubt.UNFINISHED.value)
        flags |= (biased & ~unfinished.any()) * np.int32(Doubt.BIASED.value)
        rounding = None if each[0].rounding is None else each[0].rounding._replace(replicates=None)
        return each[0]._replace(tally=total, flags=flags, rounding=rounding)


def _bias_limit(tol: float) -> float:
    return math.sqrt(1 - VARIANCE_SHARE) * tol
