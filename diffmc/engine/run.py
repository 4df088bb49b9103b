"""One Monte Carlo run: its settings, and the way from tallies to a checked ``Estimate``."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import Doubt, flag, warn
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import as_count, check_type, concrete
from diffmc.core.limits import MAX_CHUNK, MAX_PATHS
from diffmc.engine.chunks import Plan, Sample, Tally, default_chunk, tally
from diffmc.engine.compiled import Result, compiled
from diffmc.engine.devices import on_devices, usable_devices
from diffmc.engine.integrand import Kernel, nan_if_invalid
from diffmc.sampling.plain import Plain
from diffmc.sampling.random import Key, Stream, as_key, stream_key
from diffmc.sampling.sampler import Layout, Sampler

DEFAULT_PATHS = 2**16
_SMALL_RUN = 1024  # paths that are not worth sharing between devices
_INPUT_DOUBTS = Doubt.INVALID_INPUT | Doubt.IMPLAUSIBLE_INPUT


class Run(eqx.Module):
    """The user's choices about sampling."""

    key: Key
    sampler: Sampler
    layout: Layout = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    devices: int = eqx.field(static=True)

    def __init__(
        self,
        inputs: Any,
        key: Any,
        paths: int | None,
        sampler: Sampler | None,
        chunk_size: int | None,
    ) -> None:
        self.key = as_key(key)
        self.sampler = Plain() if sampler is None else sampler
        check_type("sampler", self.sampler, Sampler, "a sampler, such as Plain()")
        paths = DEFAULT_PATHS if paths is None else as_count("paths", paths, 1, MAX_PATHS)
        self.layout = self.sampler.layout(paths)
        if chunk_size is not None:
            chunk_size = as_count("chunk_size", chunk_size, 1, MAX_CHUNK)
        self.chunk_size = chunk_size
        large = self.layout.paths > (chunk_size or _SMALL_RUN)
        self.devices = usable_devices(inputs) if large else 1

    def plan(self, kernel: Kernel, extra: int = 0) -> Plan:
        """``extra`` counts the numbers that a path yields besides its values."""
        working = max(kernel.space.dim, kernel.state, kernel.outputs)
        default = default_chunk(working, working + len(kernel.space.times) * kernel.state + extra)
        return Plan.of(self.layout, self.chunk_size or default, self.devices)

    def tally(self, kernel: Kernel, sample: Sample, extra: int = 0) -> dict[str, Tally]:
        key = stream_key(self.key, Stream.PATHS.value)
        return tally(sample, self.sampler, key, kernel.space, self.plan(kernel, extra))

    def estimate(self, kernel: Kernel, result: Tally, doubts: Any = 0) -> Estimate:
        """Any tally as an estimate, with the doubts that every quantity is open to."""
        value, stderr, nonfinite = result
        failed = (nonfinite > 0) | ~jnp.isfinite(value) | ~jnp.isfinite(stderr)
        flags = kernel.flags | doubts | flag(Doubt.NON_FINITE, failed)
        stderr = jnp.where(flags & Doubt.NOTHING_PAID.value, jnp.inf, stderr)
        spoil = nan_if_invalid(kernel.flags)
        sizes = self.layout.paths, self.layout.replicates
        return Estimate(value * spoil, stderr * spoil, flags, nonfinite, *sizes)

    def price(self, kernel: Kernel, tallies: dict[str, Tally]) -> Estimate:
        """The estimate from the quantities of ``priced``."""
        value, stderr, _ = tallies["value"]
        silent = (value == 0) & (stderr == 0) & ~jnp.asarray(kernel.certain)
        doubts = flag(Doubt.NOTHING_PAID, silent)
        if "rounding" in tallies:
            rounding = abs(tallies["rounding"].mean) + 2 * jnp.finfo(value.dtype).eps * abs(value)
            doubts |= flag(Doubt.ROUNDING, (stderr > 0) & (2 * rounding > stderr))
        estimate = self.estimate(kernel, tallies["value"], doubts)
        return jax.tree.map(lambda x: x.reshape(kernel.shape), estimate)


def parallel(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compile ``fn(integrand, run, **static)``, to run on each of the run's devices."""

    @compiled
    def call(integrand: Any, run: Run, **static: Any) -> Result:
        return on_devices(run.devices, functools.partial(fn, **static), integrand, run)

    return call


def priced(kernel: Kernel, terms: Any, observed: Any, values: Array) -> dict[str, Array]:
    """What a run tallies for a price.

    In float32 that includes how far the payoff moves when each observation is off by the rounding
    that its steps gather. A payoff that is a small difference of large numbers magnifies it.
    """
    if values.dtype == jnp.float64:
        return {"value": values}
    error = float(jnp.finfo(values.dtype).eps) * math.ceil(
        1 + math.sqrt(len(kernel.space.times)) / 2
    )
    leaves, structure = jax.tree.flatten(lax.stop_gradient(observed))
    # Signs alternate, since errors of one sign cancel in a difference of observations.
    nudged = jax.tree.unflatten(
        structure, [x + (-1) ** i * error * x for i, x in enumerate(leaves)]
    )
    moved = kernel.pay(lax.stop_gradient(terms), nudged, values.shape[-1])
    return {"value": values, "rounding": moved - lax.stop_gradient(values)}


def price_sample(kernel: Kernel) -> Callable[[Array], dict[str, Array]]:
    coefficients, terms = with_paths(kernel.inputs)

    def sample(z: Array) -> dict[str, Array]:
        observed = kernel.observe(coefficients, z)
        return priced(kernel, terms, observed, kernel.pay(terms, observed, z.shape[-1]))

    return sample


def announce(inputs: Any, *estimates: Estimate) -> None:
    """Turn the estimates' doubts into an error or warnings, unless a transformation hides them."""
    messages: dict[Doubt, str] = {}
    for estimate in estimates:
        flags = concrete(estimate.flags)
        if flags is not None and flags.any():
            messages = estimate._explain() | messages
    if any(doubt in _INPUT_DOUBTS for doubt in messages):
        enforce_rules(inputs)
    for doubt, message in messages.items():
        if doubt not in _INPUT_DOUBTS:
            warn(message)
