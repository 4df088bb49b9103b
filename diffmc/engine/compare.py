"""Comparing samplers on one problem."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from diffmc.core.estimate import Estimate
from diffmc.core.tables import format_table, format_with_error
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.fit.samplers import as_fittable, fitted, problem_of
from diffmc.engine.judge.announce import announce
from diffmc.engine.run.jobs import Job
from diffmc.sampling.plain import Plain
from diffmc.sampling.random import as_key


@dataclasses.dataclass(frozen=True)
class Trial:
    """One sampler's showing. Times are in seconds, and leave out compilation.

    Attributes:
        variance_ratio: Plain sampling's variance over this one's, for equal numbers of paths. For
            a list of products, the least. NaN where the plain paths paid nothing.
        efficiency: The same ratio for equal time, with the fit counted.
    """

    estimate: Estimate
    variance_ratio: float
    fit_time: float
    run_time: float
    efficiency: float


class Comparison(dict[str, Trial]):
    """Trials by name, with ``"Plain"`` first."""

    def __repr__(self) -> str:
        def cells(name: str, trial: Trial) -> list[str]:
            first = (float(np.ravel(x)[0]) for x in (trial.estimate.value, trial.estimate.stderr))
            figures = trial.variance_ratio, trial.fit_time, trial.run_time, trial.efficiency
            shown = [f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in figures]
            return [name, *format_with_error(*first), *shown, "yes" * bool(trial.estimate.warnings)]

        header = ["", "value", "stderr", "variance ratio", "fit, s", "run, s", "ratio per time"]
        return format_table([*header, "doubtful"], [cells(*item) for item in self.items()])


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    jax.block_until_ready(job())  # compiles
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return result, time.perf_counter() - start


def compare(
    samplers: Sequence[Any] | Mapping[str, Any],
    model: Any,
    product: Any,
    *,
    key: Any,
    paths: int | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
) -> Comparison:
    """Fit and run each sampler, and set it against ``Plain``. Print the result for a table.

    ``samplers`` is a list, or a dict by name. The other arguments are those of ``fit`` and
    ``price``. A ratio is as noisy as the two errors behind it: about 25% for Sobol points.
    """
    named = {"Plain": Plain()}
    if isinstance(samplers, Mapping):
        named |= samplers
    else:
        for i, sampler in enumerate(samplers):
            name = getattr(sampler, "method", type(sampler).__name__)
            named[f"{name} ({i})" if name in named and name != "Plain" else name] = sampler
    recipes = {name: as_fittable(sampler) for name, sampler in named.items()}

    integrand, trials = problem_of(model, product, max_step, scheme), Comparison()
    for name, recipe in recipes.items():
        sampler, fit_time = _timed(functools.partial(fitted, recipe, integrand, as_key(key)))
        settings = Settings(key, paths, sampler, None, None, None)
        result, run_time = _timed(functools.partial(estimates, Job(), integrand, settings))
        estimate, fit_time = result["value"], 0.0 if sampler is recipe else fit_time
        announce(integrand, estimate)
        plain = trials.get("Plain", Trial(estimate, 1, fit_time, run_time, 1))
        baseline = np.where(np.isinf(plain.estimate.stderr), np.nan, plain.estimate.stderr)
        with np.errstate(all="ignore"):
            gain = float(np.min((baseline / np.asarray(estimate.stderr)) ** 2))
        ratio = gain * plain.estimate.paths / estimate.paths
        efficiency = gain * plain.run_time / (fit_time + run_time)
        trials[name] = Trial(estimate, ratio, fit_time, run_time, efficiency)
    return trials
