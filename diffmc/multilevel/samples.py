"""A level's growing sample. One compiled loop runs any number of small batches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.limits import MAX_PATHS
from diffmc.core.modules import edited
from diffmc.engine.fit.samplers import fitted
from diffmc.engine.judge.verdict import Suspicions
from diffmc.engine.plan.plan import plan
from diffmc.engine.programs.compiled import compiled
from diffmc.engine.programs.devices import from_all_devices, on_devices, this_device, usable_devices
from diffmc.engine.programs.host import on_host
from diffmc.engine.run.chunks import tally
from diffmc.engine.run.jobs import Job
from diffmc.engine.run.run import Run
from diffmc.engine.run.tally import Reading, Tally
from diffmc.multilevel.level import Ladder, Level
from diffmc.sampling.problem import Recipe
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.sampler import Sampler

_BATCH_STEPS = 4096  # the work in a batch: enough to hide the loop's own cost
_NESTED_BATCH_STEPS = 1024  # Sobol points need few paths, and only ever double
_LEAST_PATHS = 64


def _is_tally(node: Any) -> bool:
    return isinstance(node, Tally)


def _share(work: tuple[Level, Job], run: Run, span: Array, devices: int) -> Any:
    """This device's batches in the span: how many, and their readings."""
    (integrand, job), layout = work, run.layout
    measurement = job.measurement(integrand, run)
    kernel = measurement.kernel
    draw, chunks = run.draw(kernel), run.chunks(kernel, measurement.extra, devices=1)
    batch = jax.jit(lambda i: tally(measurement.sample, draw, chunks, i, keep=layout.nested))
    first, stride = span[0] + this_device(devices), np.uint32(devices)
    count = (span[1] + (stride - 1) - first) // stride

    def add(i: Array, total: dict[str, Tally]) -> dict[str, Tally]:
        new = batch(first + i * stride)
        return {
            k: old.extended(new[k], i.astype(float), layout.replicates) for k, old in total.items()
        }

    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(batch, first))
    total = lax.fori_loop(jnp.uint32(0), count, add, empty)
    readings: dict[str, Any] = measurement.readings(run, total) | {"powers": total["powers"]}
    readings["wide"] = Suspicions.of(kernel).wide
    return from_all_devices(devices, (count, readings))


@compiled
def _batches(work: tuple[Level, Job], run: Run, span: Array, *, devices: int) -> Any:
    return on_devices(devices, functools.partial(_share, devices=devices), work, run, span)


class Samples:
    """What has been drawn on one level, on the host.

    Attributes:
        readings: By name, as a job gives them, with the tally of the level's ``"powers"`` and
            whether its paths are ``"wide"``.
        batches: How many have run.
    """

    def __init__(
        self, ladder: Ladder, number: int, job: Job, sampler: Sampler | Recipe, key: Key
    ) -> None:
        level, self.steps = ladder.level(number), ladder.steps_on(number)
        key = stream_key(stream_key(key, Stream.LEVELS.value), number)
        ready = fitted(sampler, level, key)
        work = _NESTED_BATCH_STEPS if ready.layout(_LEAST_PATHS).nested else _BATCH_STEPS
        paths = max(work >> (self.steps - 1).bit_length(), _LEAST_PATHS)
        planned = plan(level.base, ready)
        self.plan = planned._replace(integrand=edited(level, base=planned.integrand))
        self._work, self._devices = (self.plan.integrand, job), usable_devices(self.plan.integrand)
        self._run = edited(
            Run(self.plan.integrand, key, paths, ready, batch=0), sampler=planned.sampler
        )
        self.layout = self._run.layout
        self._state: tuple[int, Any] = 0, None
        self.grow(1)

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
        span = np.array([self.batches, batches], np.uint32)
        counts, parts = _batches(self._work, self._run, span, devices=self._devices)
        parts, (done, total) = jax.tree.map(on_host, parts), self._state
        for device, count in enumerate(np.asarray(counts).tolist()):
            if count:
                part = jax.tree.map(functools.partial(self._own, device), parts)
                total, done = self._joined(total, done, part, count), done + count
        self._state = done, total  # in one step, so that an interrupt cannot split them

    def _own(self, device: int, x: np.ndarray) -> np.ndarray:
        """One device's part of a reading, without the padding of a list."""
        return (
            x[device] if self.plan.values is None or x.ndim == 1 else x[device, : self.plan.values]
        )

    def _joined(self, total: Any, done: int, part: Any, count: int) -> Any:
        def join(old: Any, new: Any) -> Any:
            return old.extended(new, done, self.layout.replicates, count) if _is_tally(old) else old

        return jax.tree.map(join, total, part, is_leaf=_is_tally) if done else part

    def moments(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        reading: Reading = self.readings[name]
        return reading.tally.mean, reading.tally.stderr
