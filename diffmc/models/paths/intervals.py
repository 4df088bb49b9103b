"""Gathering a path's steps over spans of time: sums, means and bridges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import nonzero, numpy_for, prepend, summed, take_rows
from diffmc.core.bridges import Bridges
from diffmc.core.grid import TimeGrid
from diffmc.core.observables import Interval
from diffmc.core.skew import Skew
from diffmc.core.special import safe_sqrt


def merged(
    deviations: Array, normals: Array, first: np.ndarray, last: np.ndarray
) -> tuple[Array, Array]:
    """Independent normal moves, added up over ranges of steps: the deviation and the normal."""
    deviation = safe_sqrt(summed(deviations**2, first, last))
    return deviation, summed(deviations * normals, first, last) / nonzero(deviation)


class Steps(NamedTuple):
    """One asset's steps, ``stride`` of them for each of the grid's.

    Attributes:
        jumped: Whether the path jumps after each.
        used: Which of them count, if some only fill the room that jumps might have needed.
    """

    start: Array
    end: Array
    variance: Array
    normal: Array
    jumped: Array | None
    interest: Array
    stride: int
    skew: Skew | None = None
    used: Array | None = None

    def average(
        self, request: Interval, grid: TimeGrid, first: np.ndarray, last: np.ndarray, values: Array
    ) -> Array:
        """A bridge's mean differs from its trapezoid by an independent normal of variance v/12."""
        mean = (self.start + self.end) / 2
        if request.bridge:
            mean += safe_sqrt(self.variance / 12) * self.normal
        dt = jnp.asarray((grid.dt / self.stride).repeat(self.stride))[:, None]
        total = summed(dt * mean, first * self.stride, last * self.stride)
        if grid._is_aged:
            total += jnp.asarray(grid.elapsed * (first == 0))[..., None] * values[0]
        length = (grid.times[last] - grid.times[first])[..., None]
        return jnp.where(length > 0, total / nonzero(jnp.asarray(length)), take_rows(values, last))

    def bridges(
        self,
        request: Interval,
        grid: TimeGrid,
        first: np.ndarray,
        last: np.ndarray,
        values: Array,
        log: bool,
        vol_may_vanish: bool,
    ) -> Bridges:
        begin, stop = (self.stride * index[..., None] for index in (first, last))
        known, step = numpy_for(first, last) is np, np.arange(max(len(self.start), 1))
        if known:  # then each interval takes a window of the steps, and otherwise all of them
            step = begin + np.arange(max((stop - begin).max(initial=0), 1))
        used: Any = ((step >= begin) & (step < stop))[..., None]
        step = np.broadcast_to(np.minimum(step, max(len(self.start) - 1, 0)), used.shape[:-1])

        def rows(x: Array) -> Array:
            x = x if len(x) else jnp.ones((1, 1), x.dtype)
            return take_rows(x, step) if known else jnp.broadcast_to(x, (*step.shape, x.shape[-1]))

        def mask(x: Any) -> Array:
            return jnp.asarray(x, float)

        # Any of the pieces into which jumps may cut a step can be the first that is used.
        first_piece = step if self.used is None else step - step % self.stride
        loose_start = ((first_piece == begin) & ((begin > 0) | (not request.bridge)))[..., None]
        loose_end = (step == stop - 1)[..., None]
        loose_final: Any = (first == last)[..., None]
        if self.jumped is not None:
            before = prepend(False, self.jumped)
            loose_start, loose_end = loose_start | rows(before[:-1]), loose_end | rows(self.jumped)
            loose_final = loose_final | take_rows(before, stop[..., 0])
            if self.used is not None:
                used = used & rows(self.used)
                loose_start = loose_start | take_rows(before, first_piece)
        closing = take_rows(self.interest, stop)
        return Bridges(
            rows(self.start),
            rows(self.end),
            rows(self.variance) if request.bridge else None,
            jax.tree.map(rows, self.skew) if request.bridge else None,
            rows(self.normal) if request.bridge and request._is_drawn else None,
            mask(used),
            mask(loose_start),
            mask(loose_end),
            closing - rows(self.interest[:-1]),
            closing - rows(self.interest[1:]),
            take_rows(values, last),
            mask(loose_final),
            log,
            vol_may_vanish,
            rows(jnp.asarray(grid.times[1:].repeat(self.stride))[:, None]),
        )
