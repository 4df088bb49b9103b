"""From an asset's simulated steps to what is seen between them.

On a level of ``mlmc`` the coarse path also gets the fine path's normals. It is then interpolated
at the fine path's times, with the same Brownian motion and its own step's vol, which gives the
couplings of Giles (2008) for Asian, lookback, barrier and digital options.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import prepend, take_rows
from diffmc.core.grid import TimeGrid
from diffmc.core.laws import Law, coordinate
from diffmc.core.observables import (
    Average,
    Conditional,
    Deflator,
    Interval,
    LogAverage,
    Observable,
    Survival,
)
from diffmc.core.special import safe_sqrt
from diffmc.models.spans import Steps, merged, nonzero

WALK_OBSERVABLES = (Interval, Conditional)

FineNormals = Float[Array, "steps stride factors paths"]


class Needs(NamedTuple):
    """What some requests ask of an asset's simulation.

    Attributes:
        dates: Those to step to. A deflator is left out.
        walk: Whether any needs more than values on dates.
        between: Whether any looks between the steps.
        survival: Whether any watches a barrier there.
        spare: How many more normals a step then needs: 0 or 1.
        short_steps: Whether any is inexact on long steps, even when the steps are exact.
    """

    dates: np.ndarray
    walk: bool
    between: bool
    survival: bool
    spare: int
    short_steps: bool

    @staticmethod
    def of(requests: Sequence[Observable]) -> "Needs":
        spans = [request for request in requests if isinstance(request, WALK_OBSERVABLES)]
        intervals = [request for request in spans if isinstance(request, Interval)]
        dates = [request.date.ravel() for request in requests if not isinstance(request, Deflator)]
        return Needs(
            np.concatenate([np.zeros(1), *dates, *(request.start.ravel() for request in spans)]),
            bool(spans),
            bool(intervals),
            any(isinstance(request, Survival) for request in intervals),
            int(any(r.bridge and not isinstance(r, Survival) for r in intervals)),
            any(not r.bridge or isinstance(r, Average) for r in intervals),
        )

    def with_knots(self, knots: Sequence[float]) -> np.ndarray:
        """The dates, and those of ``knots`` that are not after the last."""
        return np.append(self.dates, [t for t in knots if t <= self.dates.max() + 1e-12])


class Walk(NamedTuple):
    """The spot, or its logarithm, on a grid.

    Attributes:
        values: On each of the grid's times.
        loadings: The move in a step for a unit of each of its Brownian normals.
        interest: The integral of the short rate, to each time.
        jumps: The part of each move that comes at the very end of its step.
        centre: Each step's mean end, where its start and ``loadings`` give its whole law.
        own: For one asset whose moves, given all else, are independent normals: each move's
            deviation and its standard normal.
        rests: Whether it may move in a step that has no variance.
    """

    values: Float[Array, "steps+1 *assets paths"]
    loadings: Float[Array, "steps *assets factors #paths"]
    interest: Float[Array, "steps+1 #paths"]
    log: bool
    jumps: Float[Array, "steps *assets paths"] | None = None
    centre: Float[Array, "steps *assets paths"] | None = None
    own: tuple[Array, Array] | None = None
    rests: bool = False

    def show(self, request: Any, grid: TimeGrid, z: Array, fine: FineNormals | None) -> Any:
        if isinstance(request, Conditional):
            return self._law(request, grid, z, fine)
        if self.values.ndim > 2:
            raise TypeError(
                f"continuous monitoring needs a model of one asset; got {self.values.shape[1]}"
            )
        first, last = grid.index(request.start), grid.index(request.date)
        averaged = isinstance(request, Average | LogAverage)
        log = isinstance(request, LogAverage) if averaged else self.log
        steps = self._steps(log, z, fine if request.bridge else None)
        values = _converted(self.values, self.log, log)
        if averaged:
            return steps.average(request, grid, first, last, values)
        return steps.bridges(request, first, last, values, log, self.rests)

    def _steps(self, log: bool, z: Array, fine: FineNormals | None) -> Steps:
        start, end = self.values[:-1], self.values[1:]
        jumped = None if self.jumps is None else self.jumps != 0
        end = end if self.jumps is None else end - self.jumps
        loadings = self.loadings
        if log != self.log:
            scale = jnp.exp((start + end) / 2) if self.log else 1 / jnp.where(start > 0, start, 1)
            loadings *= scale[:, None]
        start, end = (_converted(y, self.log, log) for y in (start, end))
        variance = (loadings**2).sum(1)
        if fine is None:
            return Steps(start, end, variance, z[:, -1], jumped, self.interest, 1)

        stride, paths = fine.shape[1], z.shape[-1]
        share = jnp.asarray(np.arange(stride + 1)[:, None] / stride)
        shocks = (loadings[:, None] * fine[:, :, : loadings.shape[1]]).sum(2) / math.sqrt(stride)
        walked = jnp.pad(jnp.cumsum(shocks, 1), ((0, 0), (1, 0), (0, 0)))
        points = start[:, None] + walked + share * ((end - start)[:, None] - walked[:, -1:])
        interest = self.interest[:-1, None] + share[:-1] * jnp.diff(self.interest, axis=0)[:, None]
        if jumped is not None:
            jumped = jumped[:, None] & (np.arange(stride)[:, None] == stride - 1)
        return Steps(
            points[:, :-1].reshape(-1, paths),
            points[:, 1:].reshape(-1, paths),
            jnp.repeat(variance / stride, stride, 0),
            fine[:, :, -1].reshape(-1, paths),
            None if jumped is None else jumped.reshape(-1, jumped.shape[-1]),
            jnp.concatenate([interest.reshape(-1, interest.shape[-1]), self.interest[-1:]]),
            stride,
        )

    def _law(
        self, request: Conditional, grid: TimeGrid, z: Array, fine: FineNormals | None
    ) -> Law | None:
        first, last = grid.index(request.start), grid.index(request.date)
        value = take_rows(self.values, last)
        if self.own is not None:
            deviation, normal = merged(*self.own, first, last)
            origin = take_rows(self.values, first)
            mean = value - deviation * normal
            return Law(mean, deviation[..., None, :], normal[..., None, :], origin, self.log)
        if self.centre is None:
            return None

        def in_last_step(x: Array) -> Array:
            return take_rows(prepend(0, x), np.where(last > first, last, 0))

        loadings, centre = self.loadings, self.centre
        normals = z[:, : loadings.shape[-2]]
        if fine is not None:
            loadings, own = loadings / math.sqrt(fine.shape[1]), fine[:, :, : loadings.shape[-2]]
            known = own[:, :-1].sum(1)
            centre += (loadings * (known if centre.ndim == 2 else known[:, None])).sum(-2)
            normals = own[:, -1]
        if centre.ndim == 2:
            deviation = safe_sqrt((loadings**2).sum(1, keepdims=True))
            normals = (loadings * normals).sum(1, keepdims=True) / nonzero(deviation)
            loadings = deviation
        moved = (last > first).reshape(last.shape + (1,) * (value.ndim - last.ndim))
        mean = jnp.where(moved, in_last_step(centre), value)
        return Law(mean, in_last_step(loadings), in_last_step(normals), None, self.log)


def _converted(y: Array, is_log: bool, log: bool) -> Array:
    return y if log == is_log else jnp.exp(y) if is_log else coordinate(y, log=True)
