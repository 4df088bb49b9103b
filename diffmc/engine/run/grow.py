"""Growing a run, batch by batch on the host, until its error is small enough."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from diffmc.core.doubts import Doubt
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import as_count, as_positive
from diffmc.core.limits import MAX_PATHS
from diffmc.engine.programs.host import as_seconds, on_host, progress_bar, timer, until_interrupted
from diffmc.engine.run.tally import Found, Reading, as_estimates, judged
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Layout

_BATCH = 2**15
_DEFAULT_BUDGET = 2**28
_LEAST_EFFECTIVE_PATHS = 50  # an error from fewer is too unsure to stop on


@dataclasses.dataclass(frozen=True)
class Goal:
    """Stop when each standard error is at most ``max(tol, rtol × |value|)``, or at the budget."""

    tol: float
    rtol: float
    max_paths: int
    max_seconds: float
    progress: bool | None

    @staticmethod
    def of(
        paths: int | None,
        tol: float | None,
        rtol: float | None,
        max_paths: int | None,
        max_seconds: float | None,
        progress: bool | None,
    ) -> "Goal | None":
        if tol is None and rtol is None:
            if max_paths is not None or max_seconds is not None:
                raise ValueError("max_paths and max_seconds need tol or rtol; got neither")
            return None
        if paths is not None:
            raise ValueError(
                f"give paths or a tolerance, not both; got paths = {paths}. max_paths sets a budget"
            )
        return Goal(
            0.0 if tol is None else as_positive("tol", tol),
            0.0 if rtol is None else as_positive("rtol", rtol),
            as_count(
                "max_paths", _DEFAULT_BUDGET if max_paths is None else max_paths, 1, MAX_PATHS
            ),
            as_seconds(max_seconds),
            progress,
        )

    @property
    def shared(self) -> tuple[Any, ...]:
        """What processes must agree on."""
        return self.tol, self.rtol, self.max_paths, self.max_seconds < math.inf

    @property
    def batch(self) -> int:
        return min(_BATCH, 1 << (self.max_paths.bit_length() - 1))

    def shortfall(self, estimate: Estimate, fields: np.ndarray | None) -> np.ndarray:
        """Each error over its tolerance. Entries of one field are relative to its largest."""
        size, stderr = abs(np.asarray(estimate.value)), np.asarray(estimate.stderr)
        if fields is not None:
            largest = [size[..., fields == i].max(-1, initial=0) for i in range(fields.max() + 1)]
            size = np.stack(largest, -1)[..., fields]
        with np.errstate(all="ignore"):
            ratio = np.where(stderr == 0, 0, stderr / np.maximum(self.tol, self.rtol * size))
        ess = np.asarray(estimate.ess)
        if fields is None:
            ratio = np.where(
                (ess > 0) & (ess < _LEAST_EFFECTIVE_PATHS), np.maximum(ratio, 2), ratio
            )
        return ratio

    def marked(self, found: Found, fields: np.ndarray | None) -> tuple[Found, float]:
        """The estimates, flagged where they fall short, and the worst shortfall."""
        estimates, worst = dict(found), 0.0
        for name, estimate in found.items():
            ratio = self.shortfall(estimate, None if name == "value" else fields)
            worst = np.maximum(worst, ratio.max(initial=0))
            if (ratio > 1).any():
                unfinished = np.where(ratio > 1, Doubt.UNFINISHED.value, 0).astype(np.int32)
                flags = jax.device_put(np.asarray(estimate.flags) | unfinished)
                estimates[name] = dataclasses.replace(estimate, flags=flags)
        return estimates, float(worst)


def grow(
    batches: Iterator[dict[str, Reading]],
    key: Key,
    layout: Layout,
    goal: Goal,
    fields: np.ndarray | None,
) -> tuple[Found, Any]:
    """Every batch has one shape, so one compilation serves, and every batch counts in the result.

    ``fields`` numbers the field that each derivative belongs to. Beside the estimates comes the
    largest path of each value.
    """

    def extended(old: Reading, new: Reading, done: int) -> Reading:
        tally = old.tally.extended(new.tally, done, layout.replicates)
        if old.rounding is None or new.rounding is None:
            return old._replace(tally=tally)
        rounding = old.rounding.extended(new.rounding, done, layout.replicates)
        return old._replace(tally=tally, rounding=rounding)

    def verdict(done: int, readings: dict[str, Reading]) -> tuple[Found, float]:
        grown = layout._grown(done)
        arrays = judged(readings, key, float(grown.paths), layout.size > 2)
        return goal.marked(as_estimates(arrays, grown), fields)

    is_late = timer(goal.max_seconds)
    budget = max(goal.max_paths // layout.paths, 1)
    # One tuple, replaced in one step, so that an interrupt cannot split the count from the sums.
    state = 1, jax.tree.map(on_host, next(batches))
    with (
        progress_bar(goal.progress, " paths") as bar,
        np.errstate(all="ignore"),
        until_interrupted(),
    ):
        while (done := state[0]) < budget and not is_late():
            # A nested run is balanced only when its replicates hold a power of two.
            if done.bit_count() == 1 or not layout.nested:
                worst = verdict(*state)[1]
                if not worst > 1:  # NaN too: more paths cannot mend it
                    break
                needed = 2 * done if layout.nested else math.ceil(min(done * worst**2, budget))
                bar.total = min(needed, budget) * layout.paths
                bar.set_postfix_str(f"error {worst:.3g} × tolerance", refresh=False)
            bar.update(layout.paths)
            batch = jax.tree.map(on_host, next(batches))
            state = done + 1, {k: extended(old, batch[k], done) for k, old in state[1].items()}
    # If it was cut short, it is marked as unfinished.
    return verdict(*state)[0], state[1]["value"].tally.sizes.peak
