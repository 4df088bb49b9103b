"""Giles's adaptive algorithm: ``E[P_L] = E[P_0] + Σ E[P_l − P_{l−1}]``, at the least cost.

With variances ``V`` and costs ``C``, a level gets paths in proportion to ``√(V/C)``. Sobol points
follow no such law, so there the level with the most variance for its cost is doubled (Giles and
Waterhouse, 2009). Levels are added until the last corrections imply a small enough bias.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import Doubt, flag
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import as_count, as_positive, is_transformed
from diffmc.core.limits import MAX_STEPS
from diffmc.core.model import Model
from diffmc.engine.book import Priceable
from diffmc.engine.estimate import announce, with_breaks
from diffmc.engine.fit import check_sampler
from diffmc.engine.grow import judged, progress_bar
from diffmc.engine.jobs import Gradient, Job
from diffmc.engine.tally import Reading, Sizes, Tally, as_estimates
from diffmc.multilevel.level import Ladder
from diffmc.multilevel.result import BROKEN, VARIANCE_SHARE, Levels, Multilevel, decay
from diffmc.multilevel.samples import Samples
from diffmc.risk.fields import chosen, parameter_labels
from diffmc.risk.result import Greeks
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key
from diffmc.sampling.sampler import Layout, Sampler
from diffmc.sampling.sobol import Sobol

_FIRST_LEVELS = 3
_FINEST_STEPS = 2**14  # by default
_FEW_PAYING = 30
_BLIND_PATHS = 2**17  # on each of the first levels, before it is believed that nothing pays
_GROWTH = 8  # at most, between looks at the variances


def error_variances(samples: Sequence[Samples], name: str, refinement: int) -> np.ndarray:
    """Each level's squared error, with allowances for what a small sample can miss.

    The variance is not believed to fall much faster than it has on the levels before. And a level
    on which few paths pay may hide a couple more, as large as any that its neighbours have shown.
    """
    errors = np.stack([s.moments(name)[1] for s in samples])
    paths = np.array([s.paths for s in samples]).reshape(-1, *[1] * (errors.ndim - 1))
    variances = errors**2 * paths
    beta = np.clip(np.nan_to_num(decay(variances, refinement), nan=2), 0.5, 2)
    for level in range(2, len(samples)):
        variances[level] = np.maximum(variances[level], variances[level - 1] / refinement**beta / 2)
    peaks = np.stack([s.readings[name].tally.sizes.peak for s in samples])
    finer = np.subtract.outer(*[np.arange(len(samples))] * 2).clip(0).reshape(-1, *paths.shape)
    hidden = (peaks * float(refinement) ** (-finer / 2)).max(1) / paths
    sparse = np.stack([s.paying for s in samples]) < _FEW_PAYING
    sparse = sparse.reshape(sparse.shape + (1,) * (errors.ndim - sparse.ndim))
    return variances / paths + 2 * sparse * hidden**2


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


def _wanted(samples: Sequence[Samples], variances: np.ndarray, allowed: float) -> list[int]:
    """The batches for each level. ``variances`` has a column for each quantity held to it."""
    batches = np.array([s.batches for s in samples])
    costs = np.array([s.steps * s.paths for s in samples], float)[:, None]
    worst = variances[:, variances.sum(0).argmax()]
    if not worst.sum() > allowed:
        return batches.tolist()
    if samples[0].layout.nested:
        return (
            batches * (1 + (np.arange(len(samples)) == (worst / costs[:, 0]).argmax()))
        ).tolist()
    growth = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(0) / allowed
    return np.ceil(batches * np.clip(growth.max(1), 1, _GROWTH)).astype(int).tolist()


@dataclasses.dataclass
class _Search:
    """``held`` picks, for each reading, the entries that must meet the tolerance."""

    add_level: Callable[[int], Samples]
    refinement: int
    held: dict[str, Any]
    samples: list[Samples]

    def _columns(self, measure: Callable[..., np.ndarray], leading: tuple[int, ...]) -> np.ndarray:
        parts = [measure(self.samples, k, self.refinement)[..., i] for k, i in self.held.items()]
        return np.concatenate([np.reshape(x, (*leading, -1)) for x in parts], -1)

    def run(self, tol: float, max_level: int, max_cost: int, deadline: float, bar: Any) -> None:
        samples, allowed = self.samples, VARIANCE_SHARE * tol**2
        while time.monotonic() < deadline:
            wanted = _wanted(samples, self._columns(error_variances, (len(samples),)), allowed)
            if np.any(
                (samples[0].readings["value"].must_pay > 0)
                & ~np.any([s.paying for s in samples], 0)
            ):
                blind = [
                    s.batches * (2 if s.paths < _BLIND_PATHS else 1)
                    for s in samples[:_FIRST_LEVELS]
                ]
                wanted[:_FIRST_LEVELS] = np.maximum(wanted[:_FIRST_LEVELS], blind).tolist()
            if wanted == [s.batches for s in samples]:
                biased = self._columns(remaining_bias, ()).max() > _bias_limit(tol)
                if not biased or len(samples) > max_level:
                    return
                samples.append(self.add_level(len(samples)))
                continue
            pairs = list(zip(samples, wanted, strict=True))
            bar.total = sum(s.steps * s.layout.paths * count for s, count in pairs)
            if bar.total > max_cost or any(count > s.most_batches for s, count in pairs):
                return
            for level, count in pairs:
                if count > level.batches:
                    level.grow(count)
                    bar.update(sum(s.steps * s.paths for s in samples) - bar.n)

    def reading(self, name: str, tol: float) -> Reading:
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
        flags = np.bitwise_or.reduce([r.flags for r in each])
        flags = (
            flags
            | flag(Doubt.UNFINISHED, unfinished)
            | flag(Doubt.BIASED, biased & ~unfinished.any())
        )
        rounding = None if each[0].rounding is None else each[0].rounding._replace(replicates=None)
        return each[0]._replace(tally=total, flags=flags, rounding=rounding)


def _bias_limit(tol: float) -> float:
    return math.sqrt(1 - VARIANCE_SHARE) * tol


def finest_level(ladder: Ladder, name: str, level: int | None, least: int) -> int:
    def last_within(steps: int) -> int:
        return int(math.log(steps / ladder.steps_on(0), ladder.refinement) + 1e-9)

    most = last_within(MAX_STEPS)
    if most < least:
        raise ValueError(
            f"mlmc needs room for {least + 1} levels within {MAX_STEPS:,} steps; level 0 already "
            f"has {ladder.steps:,}"
        )
    return (
        max(last_within(_FINEST_STEPS), least)
        if level is None
        else as_count(name, level, least, most)
    )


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
            you interrupt, the estimate so far comes back with a warning.
    """
    ladder, tol = (
        Ladder.of(model, product, scheme, refinement, max_step, antithetic, as_key(key)),
        as_positive("tol", tol),
    )
    check_untraced("mlmc")
    max_level = finest_level(ladder, "max_level", max_level, _FIRST_LEVELS - 1)
    max_cost = as_count("max_cost", max_cost, 1, 2**62)
    seconds = math.inf if max_seconds is None else as_positive("max_seconds", max_seconds)
    deadline, words = time.monotonic() + seconds, as_key(key)
    sampler = Sobol() if sampler is None else sampler
    check_sampler(sampler)
    enforce_rules(ladder.base, advise=False)
    job = Job()
    held: dict[str, Any] = {"value": None}
    if greeks is not False:
        job = Gradient("adjoint", terms=False)
        held["risk"] = (
            slice(None) if greeks is True else chosen("greeks", greeks, parameter_labels((model,)))
        )

    add_level = functools.partial(Samples, ladder, job=job, sampler=sampler, key=words)
    search = _Search(add_level, ladder.refinement, held, [*map(add_level, range(_FIRST_LEVELS))])
    with progress_bar(progress, " steps") as bar, np.errstate(all="ignore"):
        with contextlib.suppress(KeyboardInterrupt):  # the estimate so far comes back, marked
            search.run(tol, max_level, max_cost, deadline, bar)
        readings = {name: search.reading(name, tol) for name in held}
        levels = Levels.of(search.samples, ladder.refinement)
        bias = remaining_bias(search.samples, "value", ladder.refinement)

    broken = flag(Doubt.UNCOUPLED, (levels.consistency > BROKEN).any(0))
    readings = {name: r._replace(flags=(r.flags.T | broken.T).T) for name, r in readings.items()}
    paths, coarsest = int(levels.paths.sum()), search.samples[0]
    layout = Layout(coarsest.layout.times(coarsest.batches).replicates, 1)
    found = as_estimates(judged(readings, words, float(paths), False), layout)
    found = {name: dataclasses.replace(e, paths=paths) for name, e in found.items()}
    found = with_breaks(found, ladder.level(1).base, job)
    price = found["value"]
    risk = Greeks.shaped_like((model,), price, found["risk"]) if "risk" in found else None
    announce(ladder.base, price if risk is None else risk._summary())
    return Multilevel(
        **{field.name: getattr(price, field.name) for field in dataclasses.fields(Estimate)},
        bias=jnp.asarray(bias),
        tol=np.asarray(tol),
        levels=levels,
        greeks=risk,
        scheme=ladder.base.stepping.scheme,
        antithetic=ladder.antithetic,
    )


def check_untraced(name: str) -> None:
    if is_transformed():
        raise TypeError(
            f"{name} loops on the host, so it cannot be used under jit, vmap or grad; "
            "for derivatives pass greeks=True to mlmc"
        )
