"""Stepping a curve of forward rates whose drift is a running sum along the curve.

Three choices make this about five times faster than a ``scan`` of ``cumsum``, and its adjoint
about ten times. Paths are the last axis. An inner loop over the rates carries the sum, so a
step is O(rates) and works on one cached row at a time. And the rates that have fixed are skipped.

With dates as data, the inner loop starts where the data say, and the adjoint is written out. Under
a user's own transformation, which may reverse any loop, time is instead cut into a few stages, each
of which drops the rates that have fixed before it.
"""

import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import numpy_for, take_rows
from diffmc.core.grid import Tenor, TimeGrid
from diffmc.core.limits import PILOT_CHUNK
from diffmc.core.model import Normals
from diffmc.models.curves.dynamics import Dynamics, Move
from diffmc.models.curves.stage import Stage, advanced

# The periods that earn a stage, and the most stages. Each is compiled separately.
_STAGES, _NARROW_STAGES = (10, 4), (30, 2)


class CurveHistory(NamedTuple):
    """The simulated states of the rates, on the tenor dates that were asked for."""

    rows: Float[Array, "rows paths"]
    first_row: Any  # for each tenor date, where rate 0 would be in `rows`

    def at(self, date: Any, rate: Any) -> Array:
        """Both arguments are positions in the tenor. A rate keeps the value at which it fixed."""
        if date is rate:
            return take_rows(self.rows, rate)
        xp = numpy_for(date, self.first_row)
        first = xp.asarray(self.first_row)[xp.minimum(date, len(self.first_row) - 1)]
        return take_rows(self.rows, xp.where(rate <= date, 0, first) + rate)


def _kept_dates(snapshots: Any, begin: int, end: int) -> Any:
    """Those of a stage. Traced snapshots may all lie in it."""
    if not isinstance(snapshots, Array):
        return snapshots[(begin <= snapshots) & (snapshots < end)]
    if len(snapshots) == 0 or len(snapshots) >= end - begin:
        return np.arange(begin, end if len(snapshots) else begin)
    return snapshots.clip(begin, end - 1)


def evolve_curve(
    dynamics: Dynamics,
    tenor: Tenor,
    grid: TimeGrid,
    first_steps: np.ndarray,
    snapshots: Any,
    start: Float[Array, "rates #paths"],
    vols: Float[Array, "rates-1 factors #paths"],
    shared: Any,
    z: Normals,
    scales: Float[Array, "steps factors #paths"] | None = None,
) -> CurveHistory:
    """Run to the grid's end, keeping every fixing and the whole curve on the ``snapshots``.

    ``scales`` multiply every vol. They are put on the increments, so a rate costs no more for them.
    """
    count, paths, constants = len(start), z.shape[-1], dynamics.constants(tenor)
    horizon, skips = len(first_steps) - 1, not isinstance(grid._count, int)
    period = np.repeat(np.arange(horizon), np.diff(first_steps))
    shocks = Move(jnp.sqrt(grid.dt)[:, None, None] * z, None)
    if scales is not None:
        shocks = Move(scales * shocks.shock, scales**2 * grid.dt[:, None, None])
    periods, most = _STAGES if paths > PILOT_CHUNK else _NARROW_STAGES
    stages = min(-(-horizon // periods), 1 if skips else most)

    state = jnp.broadcast_to(start, (count, paths))
    fixings, state, curves = [state[:1]], state[1:], []
    first_row, used = np.zeros(horizon + 1, int), count
    for begin, end in itertools.pairwise(np.linspace(0, horizon, stages + 1).round().astype(int)):
        steps = slice(first_steps[begin], first_steps[end])
        alive = jax.tree.map(operator.itemgetter(slice(begin + 1, count)), constants)
        own = jax.tree.map(jnp.asarray, (alive, (grid.clock[steps], grid.dt[steps])))
        dates = _kept_dates(snapshots, begin, end)
        xp, stage = numpy_for(dates), Stage(dynamics, period[steps] - begin, skips)
        kept = xp.asarray(first_steps)[dates] - steps.start
        moves = jax.tree.map(operator.itemgetter(steps), shocks)
        state, seen = advanced(stage, own, kept, state, vols[: len(state)], shared, moves)
        rows = used + len(state) * np.arange(len(dates)) - (begin + 1)
        first_row = first_row + ((np.arange(horizon + 1)[:, None] == dates) * rows).max(
            1, initial=0
        )
        used += len(dates) * len(state)
        curves.append(seen.reshape(-1, paths))
        fixings.append(state[: end - begin])
        state = state[end - begin :]
    return CurveHistory(jnp.concatenate([*fixings, state, *curves]), first_row)
