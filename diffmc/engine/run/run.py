"""One Monte Carlo run: the sampler, the key and the sizes."""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import numpy as np
from jax import Array, lax
from jaxtyping import UInt32

from diffmc.core.inputs import as_count
from diffmc.core.limits import MAX_CHUNK, MAX_PATHS
from diffmc.core.methods import holds_users_class, note
from diffmc.core.modules import Light, made
from diffmc.engine.kernel import Kernel
from diffmc.engine.programs.compiled import Result, compiled_for_chunks
from diffmc.engine.programs.devices import on_devices, usable_devices
from diffmc.engine.run.chunks import Chunks, Draw, Sample, chunk_width, tally
from diffmc.engine.run.tally import Tally
from diffmc.sampling.checks import checked_draw
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.sampler import Block, Draws, Layout, Sampler, Space

_DEFAULT_PATHS = 2**16
_SMALL_RUN = 1024  # paths that are not worth sharing between devices
_MEMBERS = 32, 1024  # the most of a Sobol replicate in one chunk: in a short run, and in a long one
_GROWING_MEMBERS = 16
_ADJOINT_ARRAYS = 4


def as_paths(paths: int | None) -> int:
    return _DEFAULT_PATHS if paths is None else as_count("paths", paths, 1, MAX_PATHS)


def as_chunk_size(size: int | None) -> int | None:
    return None if size is None else as_count("chunk_size", size, 1, MAX_CHUNK)


def _drawn(sampler: Sampler, key: Key, space: Space, block: Block) -> tuple[Draws, bool]:
    return sampler.ready(space).draw(key, space, block), sampler.weighted


class Run(Light):
    """``batch`` is None for a whole run. For a part of a growing run it is the first replicate, or
    if the layout is nested the first member of each.
    """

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

    @property
    def counts(self) -> Layout:
        """The layout as the program sees it."""
        return self.layout

    @property
    def paths(self) -> Any:
        """How many there are, as a float."""
        return 1.0 * self.counts.replicates * self.counts.size

    def _width(self, kernel: Kernel, extra: int) -> int:
        working = max(kernel.space.dim, kernel.state, kernel.outputs)
        history = len(kernel.space.times) * kernel.state
        # For derivatives, a few arrays as long as the path's history are at work too.
        in_use = max(working + _ADJOINT_ARRAYS * history, extra) if extra else working
        return chunk_width(in_use, working + history + extra, self.chunk_size)

    def chunks(self, kernel: Kernel, extra: int = 0, devices: int | None = None) -> Chunks:
        """``extra`` counts the numbers that a path yields besides its values."""
        return Chunks.of(self.layout, self._width(kernel, extra), devices or self.devices)

    def draw(self, kernel: Kernel) -> Draw:
        # The sampler is a constant under differentiation, which keeps Greeks unbiased.
        sampler = lax.stop_gradient(self.sampler).ready(kernel.space)
        key = stream_key(self.key, Stream.PATHS.value)

        def draw(block: Block) -> Draws:
            draws = checked_draw(sampler, key, kernel.space, block)
            note(_drawn, self.sampler, key, kernel.space, block)
            return draws

        return draw

    def tally(
        self, kernel: Kernel, sample: Sample, extra: int = 0, keep: bool = False
    ) -> dict[str, Tally]:
        keep |= self.layout.nested and self.batch is not None
        return tally(sample, self.draw(kernel), self.chunks(kernel, extra), self.batch, keep)


class OpenRun(Run):
    """A run whose length is data, so that one program serves many counts of paths.

    Its ``layout`` keeps only what shapes a chunk. JAX cannot differentiate it in reverse.
    """

    length: UInt32[Array, "2"]
    size_is_data: bool = eqx.field(static=True)  # and not only the count of replicates

    @staticmethod
    def of(run: Run) -> "OpenRun":
        replicates, size, nested = run.layout
        varies = nested and not holds_users_class(run.sampler)
        members = max(n for n in _MEMBERS if n <= size or n == _MEMBERS[0]) if varies else size
        layout = Layout(0, members, nested)
        if nested and run.batch is not None:  # each replicate's mean is kept, to be added to
            layout = Layout(replicates, _GROWING_MEMBERS if varies else size, nested)
        length = np.array([replicates, size], np.uint32)
        own = {"layout": layout, "length": length, "size_is_data": varies}
        return made(OpenRun, **vars(run) | own)

    @property
    def counts(self) -> Layout:
        replicates, size = cast(Any, self.length)
        size = size if self.size_is_data else self.layout.size
        return Layout(self.layout.replicates or replicates, size, self.layout.nested)

    def chunks(self, kernel: Kernel, extra: int = 0, devices: int | None = None) -> Chunks:
        width = self._width(kernel, extra)
        width = min(width, _SMALL_RUN) if self.devices == 1 and not self.chunk_size else width
        return Chunks.for_any(self.counts, self.layout.size, width, self.devices)


def parallel(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compile ``fn(integrand, run, **static)``, to run on each of the run's devices."""

    @compiled_for_chunks
    def call(integrand: Any, run: Run, **static: Any) -> Result:
        return on_devices(run.devices, functools.partial(fn, **static), integrand, run)

    return call
