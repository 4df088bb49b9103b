"""A level's growing sample. One call of its program runs any number of small batches."""

from typing import Any

import jax
import numpy as np
from jax import Array

from diffmc.core.limits import MAX_PATHS
from diffmc.core.modules import edited
from diffmc.engine.fit.samplers import fitted
from diffmc.engine.judge.verdict import Suspicions
from diffmc.engine.plan.plan import plan
from diffmc.engine.programs.devices import usable_devices
from diffmc.engine.programs.host import on_host
from diffmc.engine.run.jobs import Job
from diffmc.engine.run.run import OpenRun, Run, parallel
from diffmc.engine.run.tally import Reading, Tally
from diffmc.multilevel.level import Ladder, Level
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.sampler import Sampler

_BATCH_STEPS = 4096  # the work in a batch
_NESTED_BATCH_STEPS = 1024  # Sobol points need few paths, and only ever double
_LEAST_PATHS = 64


def _is_tally(node: Any) -> bool:
    return isinstance(node, Tally)


@parallel
def _readings(work: tuple[Level, Job], run: Run) -> dict[str, Any]:
    measurement = work[1].measurement(work[0], run)
    tallies = run.tally(measurement.kernel, measurement.sample, measurement.extra)
    more = {"powers": tallies["powers"], "wide": Suspicions.of(measurement.kernel).wide}
    return measurement.readings(run, tallies) | more


class Samples:
    """What has been drawn on one level, on the host.

    Attributes:
        readings: By name, as a job gives them, with the tally of the level's ``"powers"`` and
            whether its paths are ``"wide"``.
        batches: How many have run. None has, until it is grown.
    """

    def __init__(
        self, ladder: Ladder, number: int, job: Job, sampler: Sampler | Recipe, key: Key
    ) -> None:
        level, self.steps = ladder.level(number), ladder.steps_on(number)
        key = stream_key(stream_key(key, Stream.LEVELS.value), number)
        ready = fitted(sampler, level, key)
        work = _NESTED_BATCH_STEPS if ready.layout(_LEAST_PATHS).nested else _BATCH_STEPS
        paths = max(work >> (self.steps - 1).bit_length(), _LEAST_PATHS)
        planned = plan(level.base, ready, room=ladder.room(number), parts=level.refinement)
        self.plan = planned._replace(integrand=edited(level, base=planned.integrand))
        self._work, devices = (self.plan.integrand, job), usable_devices(self.plan.integrand)
        first = Run(self.plan.integrand, key, paths, ready, batch=0)
        self._run = edited(first, sampler=planned.sampler, devices=devices)
        self.layout = self._run.layout
        self._state: tuple[int, Any] = 0, None

    @property
    def batches(self) -> int:
        return self._state[0]

    @property
    def readings(self) -> dict[str, Any]:
        return self._state[1]

    @property
    def paths(self) -> int:
        return self.batches * self.layout.paths

    @property
    def paying(self) -> np.ndarray:
        """The effective number of fine paths that pay."""
        sizes = self.readings["powers"].sizes
        first, second = sizes.first[..., 3], sizes.second[..., 3]
        return (first**2 / np.maximum(second, 1)).reshape(self.readings["value"].tally.mean.shape)

    @property
    def most_batches(self) -> int:
        return MAX_PATHS // self.layout.paths

    def grow(self, batches: int) -> None:
        """Up to that many batches in all."""
        while (done := self.batches) < batches:
            count = batches - done
            if self.layout.nested:  # members come in aligned powers of two
                resizes = OpenRun.of(self._run).size_is_data
                count = min(done & -done, 1 << count.bit_length() - 1) if done and resizes else 1
            start = np.uint32(done * self.layout._stride)
            run = OpenRun.of(edited(self._run, layout=self.layout._grown(count), batch=start))
            part = jax.tree.map(self._trimmed, _readings(self._work, run))
            # In one step, so that an interrupt cannot split the count from the sums.
            self._state = done + count, self._joined(self.readings, done, part, count)

    def _trimmed(self, reading: Array) -> np.ndarray:
        """On the host, and without the padding of a list."""
        x = on_host(reading)
        return x[: self.plan.values] if x.ndim else x

    def _joined(self, total: Any, done: int, part: Any, count: int) -> Any:
        def join(old: Any, new: Any) -> Any:
            return old.extended(new, done, self.layout.replicates, count) if _is_tally(old) else old

        return jax.tree.map(join, total, part, is_leaf=_is_tally) if done else part

    def moments(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        reading: Reading = self.readings[name]
        return reading.tally.mean, reading.tally.stderr
