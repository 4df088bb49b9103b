"""Giles's tests of a multilevel estimator: its levels on equal samples, and its cost."""

import dataclasses
from typing import Any

import numpy as np

from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import EXPLANATIONS, Doubt, warn
from diffmc.core.inputs import Numbers, as_count, as_positive, as_static
from diffmc.core.limits import MAX_PATHS
from diffmc.core.model import Model
from diffmc.core.tables import format_table
from diffmc.engine.fit.samplers import as_sampler
from diffmc.engine.plan.book import Priceable
from diffmc.engine.programs.host import check_agreement, check_untraced
from diffmc.engine.run.jobs import Job
from diffmc.multilevel.adaptive import finest_level, mlmc
from diffmc.multilevel.level import Ladder
from diffmc.multilevel.result import BROKEN, Levels, Multilevel
from diffmc.multilevel.samples import Samples
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import as_key, stream_key
from diffmc.sampling.sampler import Sampler


@dataclasses.dataclass(frozen=True)
class MultilevelStudy:
    """``levels`` ran on equal samples, and ``runs`` holds an ``mlmc`` for each tolerance."""

    levels: Levels
    runs: tuple[Multilevel, ...]

    @property
    def cost_exponent(self) -> float:
        """The power of the tolerance that the cost follows."""
        if len(self.runs) < 2:
            raise ValueError(f"cost_exponent needs two or more tols; got {len(self.runs)}")
        tols, costs = np.log([[float(run.tol), run.cost] for run in self.runs]).T
        return float(np.polyfit(tols, costs, 1)[0])

    def __repr__(self) -> str:
        rows = [
            [
                f"{run.tol:g}",
                f"{np.ravel(run.value)[0]:.6g}",
                str(len(run.levels.steps)),
                f"{run.cost:.3g}",
                f"{run.single_level_cost / run.cost:.3g}",
            ]
            for run in self.runs
        ]
        table = format_table(["tol", "value", "levels", "cost", "saving"], rows)
        return "\n".join([repr(self.levels), *([table] if rows else [])])


def mlmc_study(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    max_level: int = 5,
    paths: int = 2**14,
    tols: Numbers = (),
    scheme: str | None = None,
    refinement: int = 2,
    sampler: Sampler | Recipe | None = None,
    antithetic: bool | None = None,
    max_step: float | None = None,
) -> MultilevelStudy:
    """Run at least ``paths`` on each level up to ``max_level``, and ``mlmc`` for each of ``tols``.

    The sampler is ``Plain()`` by default. The other arguments are those of ``mlmc``. Print the
    result for its tables, or pass it to ``diffmc.plot.multilevel``.
    """
    check_untraced("mlmc_study")
    words = as_key(key)
    ladder = Ladder.of(model, product, scheme, refinement, max_step, antithetic, words)
    tolerances = np.atleast_1d(as_static("tols", tols, [0, 1]))
    for i, tol in enumerate(tolerances):
        as_positive(f"tols[{i}]", tol)
    paths = as_count("paths", paths, 1, MAX_PATHS // 2)
    sampler = as_sampler(sampler, Plain())
    enforce_rules(ladder.base)
    check_agreement((ladder.base._given, words), ladder[1:], type(sampler), max_level, paths, tols)
    samples = []
    for number in range(finest_level(ladder, "max_level", max_level, 1) + 1):
        samples.append(level := Samples(ladder, number, Job(), sampler, words))
        level.grow(1)
        batches = -(-paths // level.layout.paths)
        level.grow(1 << (batches - 1).bit_length() if level.layout.nested else batches)
    levels = Levels._of(samples, ladder.refinement)
    if not np.isfinite(levels.mean).all():
        warn("some paths gave NaN or infinity; check the payoff, or try a smaller max_step")
    if (levels.consistency > BROKEN).any():
        warn(EXPLANATIONS[Doubt.UNCOUPLED])
    if levels._stalled.any():
        warn(EXPLANATIONS[Doubt.SLOW_LEVELS])
    same: Any = {"scheme": scheme, "refinement": refinement, "sampler": sampler}
    same |= {"antithetic": antithetic, "max_step": max_step}
    runs = (
        mlmc(model, product, key=stream_key(words, 2**16 + i), tol=tol, **same)
        for i, tol in enumerate(tolerances)
    )
    return MultilevelStudy(levels, tuple(runs))
