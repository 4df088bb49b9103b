"""What a run gathers about a quantity, and how that becomes a checked ``Estimate``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import broadcasting, numpy_for
from diffmc.core.doubts import FATAL, Doubt
from diffmc.core.estimate import Estimate
from diffmc.core.modules import made
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.sampler import Layout

Found = dict[str, Estimate]

_ARRAYS = "value", "stderr", "flags", "nonfinite", "ess", "tail_share", "_source"
_HEAVY_SHARE = 0.25
_FEW_PATHS = 500  # below this, one path's large share is no sign of a heavy tail


class Sizes(NamedTuple):
    """The weighted paths' absolute values, as multiples of the largest, so that none overflows."""

    nonfinite: Any
    peak: Any
    first: Any
    second: Any

    @staticmethod
    def empty(shape: tuple[int, ...]) -> "Sizes":
        return Sizes(jnp.zeros(shape, jnp.uint32), *[jnp.zeros(shape)] * 3)

    def _against(self, peak: Any) -> "Sizes":
        """The same paths, as multiples of a peak that is no lower."""
        scale = self.peak / (peak + (peak == 0))
        return Sizes(self.nonfinite, peak, scale * self.first, scale * scale * self.second)

    def add(self, x: Array, used: Array) -> "Sizes":
        """With the paths of a block, on two last axes."""
        size = jnp.where(used, abs(lax.stop_gradient(x)), 0).reshape(*x.shape[:-2], -1)
        old = self._against(jnp.maximum(self.peak, size.max(-1)))
        scaled = size * (1 / jnp.where(old.peak > 0, old.peak, 1))[..., None]
        failed = jnp.where(jnp.isfinite(size), 0.0, 1.0).sum(-1)  # floats are summed faster
        first, second = old.first + scaled.sum(-1), old.second + (scaled * scaled).sum(-1)
        return Sizes(old.nonfinite + failed.astype(jnp.uint32), old.peak, first, second)

    def merged(self) -> "Sizes":
        """Over a first axis of parts."""
        nonfinite, peak, first, second = self._against(self.peak.max(0))
        return Sizes(nonfinite.sum(0, dtype=jnp.uint32), peak, first.sum(0), second.sum(0))

    def merge(self, other: "Sizes") -> "Sizes":
        peak = numpy_for(self.peak, other.peak).maximum(self.peak, other.peak)
        a, b = self._against(peak), other._against(peak)
        return Sizes(a.nonfinite + b.nonfinite, peak, a.first + b.first, a.second + b.second)


class Tally(NamedTuple):
    """``replicates`` holds each replicate's mean, along a last axis, if the run is to grow so."""

    mean: Any
    stderr: Any
    sizes: Sizes
    replicates: Any = None

    def extended(self, other: "Tally", done: Any, replicates: int, more: int = 1) -> "Tally":
        """This tally of ``done`` batches with one of ``more``, each batch of ``replicates``."""
        sizes, share = self.sizes.merge(other.sizes), more / (done + more)
        if self.replicates is not None:
            means = self.replicates + share * (other.replicates - self.replicates)
            spread = (means - means[..., :1]).std(-1, ddof=1)
            return Tally(means.mean(-1), spread / replicates**0.5, sizes, means)
        gap, old, new = other.mean - self.mean, done * replicates, more * replicates
        squares = self.stderr**2 * old * (old - 1) + other.stderr**2 * new * (new - 1.0)
        squares += gap**2 * old * share
        return Tally(
            self.mean + share * gap, (squares / (old + new) / (old + new - 1)) ** 0.5, sizes
        )


class Reading(NamedTuple):
    """A tally, with what else is known of its quantity.

    Attributes:
        known: A part that needs no sampling.
        flags: The doubts so far.
        must_pay: Where it is suspicious for every path to give zero.
        rounding: In float32, the tally of the estimated rounding error.
    """

    tally: Tally
    known: Any
    flags: Any
    must_pay: Any = False
    rounding: Tally | None = None


def _flag(doubt: Doubt, applies: Any) -> Any:
    return applies * np.int32(doubt.value)


def _judged(reading: Reading, paths: Any, stratified: Any) -> tuple[Array, ...]:
    (mean, stderr, sizes, _), value = reading.tally, reading.tally.mean + reading.known
    xp = numpy_for(*jax.tree.leaves((reading, paths, stratified)))
    eps = np.finfo(dtype := jax.dtypes.canonicalize_dtype(float)).eps
    paid = sizes.peak != 0
    share = xp.where(paid, 1 / xp.where(paid, sizes.second, 1), 0)
    effective = sizes.first**2 * share
    # Replicates tie when a jump falls the same way in each, which says nothing of the error.
    tied = stratified & (stderr <= eps * abs(mean)) & (effective < (1 - 1e-4) * paths)
    stderr = xp.where(tied, sizes.peak / paths, stderr)

    failed = (sizes.nonfinite > 0) | ~xp.isfinite(value) | ~xp.isfinite(stderr)
    flags = reading.flags | _flag(Doubt.NON_FINITE, failed)
    flags = flags | _flag(Doubt.NOTHING_PAID, ~paid & (value == 0) & reading.must_pay)
    flags = flags | _flag(Doubt.HEAVY_TAIL, (share > _HEAVY_SHARE) & (paths >= _FEW_PATHS))
    if reading.rounding is not None:
        rounding = abs(reading.rounding.mean) + 2 * eps * abs(value)
        flags = flags | _flag(Doubt.ROUNDING, (stderr > 0) & (2 * rounding > stderr))
    unpaid = flags & Doubt.NOTHING_PAID.value != 0
    flags = flags & ~_flag(Doubt.POOR_EXERCISE, unpaid)  # no policy could have done better
    stderr = xp.where(unpaid, xp.inf, stderr)
    spoil = xp.where(flags & FATAL.value, np.nan, 1.0)  # a factor, which spoils derivatives too
    value, stderr, effective, share = (
        xp.asarray(x, dtype) for x in (value * spoil, stderr * spoil, effective, share)
    )
    return value, stderr, flags, sizes.nonfinite, effective, share


@broadcasting
def judge_all(
    readings: dict[str, Reading], key: Key, paths: Any, stratified: Any
) -> dict[str, Any]:
    """The arrays of an ``Estimate`` for each reading.

    Derivatives, along a last axis, are as unknown as a value that nothing paid towards.
    """
    judgements = {"value": _judged(readings["value"], paths, stratified)}
    unpaid = judgements["value"][2][..., None] & Doubt.NOTHING_PAID.value
    for name in readings.keys() - {"value"}:
        reading = readings[name]._replace(flags=readings[name].flags | unpaid)
        judgements[name] = _judged(reading, paths, stratified)
    source = stream_key(key, Stream.PATHS.value)[0]
    return {name: (*x, source + np.zeros(x[0].shape, np.uint32)) for name, x in judgements.items()}


def judged(readings: dict[str, Reading], key: Key, paths: Any, stratified: Any) -> dict[str, Any]:
    """``judge_all`` by NumPy, so that no program need compile it."""
    with np.errstate(all="ignore"):
        arrays = judge_all(jax.tree.map(np.asarray, readings), key, paths, stratified)
    return jax.device_put(jax.tree.map(np.asarray, arrays))


def as_estimates(arrays: dict[str, Any], layout: Layout) -> Found:
    static = {"paths": layout.paths, "replicates": layout.replicates, "labels": (), "_pooled": ()}
    return {
        name: made(Estimate, **dict(zip(_ARRAYS, parts, strict=True)), **static, _step_pilot=None)
        for name, parts in arrays.items()
    }
