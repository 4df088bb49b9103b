"""From an asset's simulated steps to what is seen between them.

On a level of ``mlmc`` the coarse path also gets the fine path's normals. It is then interpolated
at the fine path's times, with the same Brownian motion and its own step's vol, which gives the
couplings of Giles (2008) for Asian, lookback, barrier and digital options.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import after_steps, nonzero, prepend, short_sum, take_rows
from diffmc.core.grid import TimeGrid
from diffmc.core.laws import Law, coordinate
from diffmc.core.modules import edited
from diffmc.core.observables import (
    Average,
    Conditional,
    LogAverage,
)
from diffmc.core.skew import Skew, on_bridge
from diffmc.core.special import safe_sqrt
from diffmc.models.paths.intervals import Steps, merged
from diffmc.models.paths.motion import FineNormals, Motion, Path
from diffmc.models.paths.scores import weights


class Walk(NamedTuple):
    """The spot, or its logarithm, on each of the grid's times, and the interest up to them.

    ``centre`` is the path's, in the same terms. The last three are the motion's.
    """

    path: Path
    values: Float[Array, "steps+1 *assets paths"]
    centre: Float[Array, "steps *assets paths"] | None
    interest: Float[Array, "steps+1 #paths"]
    log: bool
    vol_may_vanish: bool
    memoryless: bool

    @staticmethod
    def of(
        path: Path, start: Array | int, trend: Array | None, interest: Array, motion: Motion
    ) -> "Walk":
        values, centre = prepend(start, path.x), path.centre
        if trend is not None:
            values, centre = trend + values, None if centre is None else trend[1:] + centre
        facts = motion.log, motion.vol_may_vanish, motion.memoryless
        return Walk(path, values, centre, interest, *facts)

    def show(self, request: Any, grid: TimeGrid, z: Array, fine: FineNormals | None) -> Any:
        if isinstance(request, Conditional):
            return self._law(request, grid, z, fine)
        first, last = grid.index(request.start), grid.index(request.date)
        fine = fine if request.bridge else None
        if isinstance(request, Average | LogAverage):
            log = isinstance(request, LogAverage)
            values = _converted(self.values, self.log, log)
            return self._averaged(log, z, fine).average(request, grid, first, last, values)
        path = self.path
        walk = (
            self if path.midway is None else self._replace(path=path._replace(loadings=path.midway))
        )
        steps = walk._bridged(z, fine) if request.bridge else self._steps(self.log, z)
        return steps.bridges(request, grid, first, last, self.values, self.log, self.vol_may_vanish)

    def _scale(self, log: bool) -> Array | float:
        """What turns a small move in a step into one of the spot, or of its logarithm."""
        if log == self.log:
            return 1.0
        start = self.values[:-1]
        return jnp.exp((start + self._ends) / 2) if self.log else 1 / jnp.where(start > 0, start, 1)

    @property
    def _ends(self) -> Array:
        return self.values[1:] if self.path.jumps is None else self.values[1:] - self.path.jumps

    def _steps(self, log: bool, z: Array) -> Steps:
        start, end = (_converted(y, self.log, log) for y in (self.values[:-1], self._ends))
        variance = short_sum(self.path.loadings**2, 1) * self._scale(log) ** 2
        jumped = None if self.path.jumps is None else self.path.jumps != 0
        return Steps(start, end, variance, z[:, -1], jumped, self.interest, 1)

    def _averaged(self, log: bool, z: Array, fine: FineNormals | None) -> Steps:
        steps = self._steps(log, z)
        steps = steps if fine is None else self._interpolated(steps, log, fine)
        if self.path.arrivals is None:
            return steps
        # A jump at a uniform time moves a step's mean as a bridge would, whose variance is the
        # jump's square. The mean over the finer steps divides that by their number.
        extra = self.path.arrivals.squares * self._scale(log) ** 2 * steps.stride
        return steps._replace(variance=steps.variance + jnp.repeat(extra, steps.stride, 0))

    def _bridged(self, z: Array, fine: FineNormals | None) -> Steps:
        steps, arrivals = self._steps(self.log, z), self.path.arrivals
        if arrivals is not None:
            steps = steps._replace(end=steps.end - arrivals.total)
        if self.path.slopes is not None:
            steps = steps._replace(skew=Skew((steps.start + steps.end) / 2, self.path.slopes))
        if fine is None:
            return steps if arrivals is None else arrivals.cut(steps)
        finer = self._interpolated(steps, self.log, fine)
        return finer if arrivals is None else arrivals.cut_finely(steps, finer)

    def _interpolated(self, steps: Steps, log: bool, fine: FineNormals) -> Steps:
        stride, paths, loadings = fine.shape[1], fine.shape[-1], self.path.loadings
        share = jnp.asarray(np.arange(stride + 1)[:, None] / stride)
        shocks = short_sum(loadings[:, None] * fine[:, :, : loadings.shape[1]], 2) / math.sqrt(
            stride
        )
        if log != self.log:
            shocks *= jnp.asarray(self._scale(log))[:, None]
        walked = jnp.pad(jnp.cumsum(shocks, 1), ((0, 0), (1, 0), (0, 0)))
        start, end, skew = jax.tree.map(lambda x: x[:, None], (steps.start, steps.end, steps.skew))
        points = on_bridge(start, end, skew, share[None], walked - share[None] * walked[:, -1:])
        points = points if skew is None else points.at[:, :1].set(start)
        earned = jnp.diff(self.interest, axis=0)[:, None]
        interest, jumped = self.interest[:-1, None] + share[None, :-1] * earned, steps.jumped
        if jumped is not None:
            jumped = jumped[:, None] & (np.arange(stride)[None, :, None] == stride - 1)
        return Steps(
            points[:, :-1].reshape(-1, paths),
            points[:, 1:].reshape(-1, paths),
            jnp.repeat(steps.variance / stride, stride, 0),
            fine[:, :, -1].reshape(-1, paths),
            None if jumped is None else jumped.reshape(-1, jumped.shape[-1]),
            jnp.concatenate([interest.reshape(-1, interest.shape[-1]), self.interest[-1:]]),
            stride,
            jax.tree.map(lambda x: jnp.repeat(x, stride, 0), steps.skew),
        )

    def _law(
        self, request: Conditional, grid: TimeGrid, z: Array, fine: FineNormals | None
    ) -> Law | None:
        first, last = grid.index(request.start), grid.index(request.date)
        value = take_rows(self.values, last)
        if self.path.increments is not None:
            deviation, normal = merged(*self.path.increments, first, last)
            origin = take_rows(self.values, first)
            mean = value - deviation * normal
            law = Law(mean, deviation[..., None, :], normal[..., None, :], origin, self.log)
            if self.path.ratios is None:
                return law
            likelihood, scored = weights(self.path.ratios, grid, request.date), self.path.scored
            scored = None if scored is None else jnp.broadcast_to(scored, mean.shape)
            return edited(law, _likelihood=likelihood, _scored=scored)
        if self.centre is None:
            return None

        def in_last_step(x: Array) -> Array:
            return after_steps(0, x, last * (last > first))

        loadings, centre = self.path.loadings, self.centre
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
        start = take_rows(self.values, first) if self.memoryless else None
        return Law(mean, in_last_step(loadings), in_last_step(normals), start, self.log)


def _converted(y: Array, is_log: bool, log: bool) -> Array:
    return y if log == is_log else jnp.exp(y) if is_log else coordinate(y, log=True)
