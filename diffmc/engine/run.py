"""One Monte Carlo run: the sampler, the key and the sizes."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import lax

from diffmc.core.inputs import as_count
from diffmc.core.limits import MAX_CHUNK, MAX_PATHS
from diffmc.engine.chunks import Draw, Plan, Sample, chunk_width, tally
from diffmc.engine.compiled import Result, compiled
from diffmc.engine.devices import on_devices, usable_devices
from diffmc.engine.kernel import Kernel
from diffmc.engine.tally import Tally
from diffmc.sampling.checks import checked_draw
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.sampler import Layout, Sampler

_DEFAULT_PATHS = 2**16
_SMALL_RUN = 1024  # paths that are not worth sharing between devices


def as_paths(paths: int | None) -> int:
    return _DEFAULT_PATHS if paths is None else as_count("paths", paths, 1, MAX_PATHS)


def as_chunk_size(size: int | None) -> int | None:
    return None if size is None else as_count("chunk_size", size, 1, MAX_CHUNK)


class Run(eqx.Module):
    """``batch`` is None for a whole run, or how many like it a growing run has done before."""

    key: Key
    sampler: Sampler
    batch: Any
    layout: Layout = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    devices: int = eqx.field(static=True)

    def __init__(
        self,
        inputs: Any,
        key: Key,
        paths: int,
        sampler: Sampler,
        chunk_size: int | None = None,
        batch: int | None = None,
    ) -> None:
        self.key, self.sampler, self.chunk_size = key, sampler, chunk_size
        self.batch = None if batch is None else np.uint32(batch)
        self.layout = sampler.layout(paths)
        if self.layout.paths > 1.065 * MAX_PATHS or self.layout.replicates < 2:
            raise ValueError(
                f"{type(sampler).__name__} turns paths = {paths:,} into {self.layout.replicates:,} "
                f"replicates of {self.layout.size:,}; a run needs two or more, and at most "
                f"{MAX_PATHS:,} paths"
            )
        large = self.layout.paths > min(chunk_size or _SMALL_RUN, _SMALL_RUN)
        self.devices = usable_devices(inputs) if large else 1

    def here(self, inputs: Any) -> "Run":
        """The same run on the devices at hand, for one that was set up elsewhere."""
        run = copy.copy(self)
        object.__setattr__(run, "devices", usable_devices(inputs))
        return run

    def plan(self, kernel: Kernel, extra: int = 0, devices: int | None = None) -> Plan:
        """``extra`` counts the numbers that a path yields besides its values."""
        working = max(kernel.space.dim, kernel.state, kernel.outputs)
        stored = working + len(kernel.space.times) * kernel.state + extra
        width = chunk_width(max(working, extra), stored, self.chunk_size)
        return Plan.of(self.layout, width, devices or self.devices)

    def draw(self, kernel: Kernel) -> Draw:
        # The sampler is a constant under differentiation, which keeps Greeks unbiased.
        sampler = lax.stop_gradient(self.sampler).ready(kernel.space)
        key = stream_key(self.key, Stream.PATHS.value)
        return functools.partial(checked_draw, sampler, key, kernel.space)

    def tally(
        self, kernel: Kernel, sample: Sample, extra: int = 0, keep: bool = False
    ) -> dict[str, Tally]:
        keep |= self.layout.nested and self.batch is not None
        return tally(sample, self.draw(kernel), self.plan(kernel, extra), self.batch, keep)


def parallel(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compile ``fn(integrand, run, **static)``, to run on each of the run's devices."""

    @compiled
    def call(integrand: Any, run: Run, **static: Any) -> Result:
        return on_devices(run.devices, functools.partial(fn, **static), integrand, run)

    return call
