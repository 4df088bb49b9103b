"""Local vols from a grid, or from implied vols by Dupire's (1994) formula.

With ``w`` the total implied variance at log-moneyness ``k = log(K/F)``, the local variance is

    ∂w/∂T / ((1 − k w′/(2w))² − w′² (1/w + 1/4)/4 + w″/2).

Between expiries ``w`` is linear in time at fixed ``k``.
"""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import count_below, nonzero, numpy_for, take_rows
from diffmc.core.checked import PLAUSIBLE_VOL, Rule, number, static
from diffmc.core.dates import Nodes
from diffmc.core.grid import Times
from diffmc.core.inputs import Numbers, as_array, as_dates, as_static
from diffmc.core.limits import MAX_COMPILED_TABLE, check_table
from diffmc.core.modules import edited
from diffmc.core.nodes import at_points, on_grid
from diffmc.core.padding import rounded_up
from diffmc.core.rows import Rows
from diffmc.core.special import safe_sqrt
from diffmc.models.cells import Cells
from diffmc.models.dupire.smiles import Smiles, density_factor

LogForward = Callable[[Times], Array]

INSTANT = 1e-6  # in years. Two times of a grid that are this close make a jump.
_LEAST_DENOMINATOR = 0.04
_LOCAL_RANGE = (0.05**2, 8.0**2)  # of the local variance, over the implied variance there


def middles(clock: Times) -> Times:
    return ((clock[:-1] + clock[1:]) / 2).clip(1e-9)


def local_variance(times: Times, total: Array, growth: Array, factor: Array) -> Array:
    """Dupire's formula, clipped. ``growth`` is its numerator, and ``factor`` its denominator."""
    implied = total / jnp.asarray(times)[:, None]
    local = growth / jnp.maximum(factor, _LEAST_DENOMINATOR)
    return jnp.clip(local, _LOCAL_RANGE[0] * implied, _LOCAL_RANGE[1] * implied)


class Surface(Nodes):
    vols: Array = number(ranks=(1, 2), at_least=0, plausible=PLAUSIBLE_VOL)

    @property
    @abc.abstractmethod
    def _knots(self) -> Times:
        """The times at which it jumps or turns."""

    @abc.abstractmethod
    def _step_vols(
        self, clock: Times, moneyness: Float[Array, "steps points"], log_forward: LogForward
    ) -> Float[Array, "steps points"]:
        """The local vols during each step between the times of ``clock``."""

    def _step_deviations(self, clock: Times, log_forward: LogForward) -> Array:
        """About the standard deviation of the log spot in the middle of each step."""
        vols = self._step_vols(clock, jnp.zeros((len(clock) - 1, 1)), log_forward)[:, 0]
        variances = vols**2 * jnp.diff(clock)
        return safe_sqrt(jnp.cumsum(variances) - variances / 2)

    def _log_variance(self, horizon: float) -> Array:
        """As for a ``Model``."""
        return self.vols.max() ** 2 * horizon

    def _rules_under(self, log_forward: LogForward) -> Iterator[Rule]:
        """Those that depend on the model's forwards."""
        return iter(())


class GridLayout(NamedTuple):
    """A grid's times, and the cells between its log spots. A program takes it as data."""

    times: Times
    cells: Cells

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def of(times: tuple[float, ...], spots: tuple[float, ...]) -> "GridLayout":
        return GridLayout(np.array(times), Cells.of(np.log(spots)))

    def mean_shares(self, clock: Times) -> Float[Array, "steps times"]:
        """The weight of each row of the grid in the mean over each step."""
        nodes = len(self.times) + len(self.cells.edges) - 1, "times and spots of a VolGrid"
        check_table((len(clock) - 1, "steps"), nodes, MAX_COMPILED_TABLE)
        times, clock = jnp.asarray(self.times), jnp.asarray(clock)[:, None]
        ends = jnp.clip(
            jnp.concatenate([clock[:1, 0], times, clock[-1:, 0]]), clock[:-1], clock[1:]
        )
        lengths, middle = jnp.diff(ends), (ends[:, 1:-2] + ends[:, 2:-1]) / 2
        later = lengths[:, 1:-1] * ((middle - times[:-1]) / nonzero(jnp.diff(times))).clip(0, 1)
        before = jnp.concatenate([lengths[:, :1], later], 1)
        after = lengths[:, 1:] - jnp.pad(later, ((0, 0), (0, 1)))
        return (before + after) / nonzero(lengths.sum(1, keepdims=True))


class VolGrid(Surface):
    """Local ``vols`` with a row for each of ``times`` and a column for each of ``spots``.

    It is linear between the nodes, in time and in the logarithm of the spot, and flat beyond them.
    """

    times: tuple[float, ...] = static()
    spots: tuple[float, ...] = static()

    _dates = ("times",)

    def __init__(self, times: Numbers, spots: Numbers, vols: Numbers) -> None:
        self.times = as_dates("times", times)
        levels = np.atleast_1d(as_static("spots", spots, [0, 1]))
        if not (
            levels.size and np.isfinite(levels).all() and (np.diff(levels, prepend=0) > 0).all()
        ):
            raise ValueError(f"spots must be positive and strictly increasing; got {levels}")
        self.spots = tuple(levels.tolist())
        self.vols = as_array("vols", on_grid("vols", vols, times=times, spots=spots))

    def rules(self) -> Iterator[Rule]:
        if self.spots is not None and self.vols.shape != (len(self.times), len(self.spots)):
            raise ValueError(
                f"vols must have shape {(len(self.times), len(self.spots))}, a row for each time "
                f"and a column for each spot; got shape {self.vols.shape}"
            )
        # A leverage may be large in places, so only the least node is judged here. `LocalVol`
        # asks for the rest, by `_rules_under`.
        for rule in super().rules():
            yield rule._replace(holds=rule.holds | rule.holds.any()) if rule.advisory else rule

    def _rules_under(self, log_forward: LogForward) -> Iterator[Rule]:
        for rule in super().rules():
            if rule.advisory:
                yield rule._replace(holds=rule.holds | ~rule.holds.any())

    @property
    def _layout(self) -> GridLayout:
        own = self.times
        return own if isinstance(own, GridLayout) else GridLayout.of(own, self.spots)

    def _times_until(self, horizon: float) -> GridLayout:
        return self._layout

    def _with_times(self, times: GridLayout | None) -> Self:
        return edited(self, times=times, spots=None)

    @property
    def _knots(self) -> Times:
        return ()

    @property
    def _jumps(self) -> np.ndarray:
        """The times that another follows at once."""
        times = self._layout.times
        return times[:-1][np.diff(times) < 2 * INSTANT]

    def _step_vols(self, clock: Times, moneyness: Array, log_forward: LogForward) -> Array:
        # Two Gauss points on each piece between nodes give a step's mean variance exactly.
        nodes, cells = self._layout
        spots = len(cells.edges) - 1, "spots of a VolGrid"
        check_table((len(clock) - 1, "steps"), spots, MAX_COMPILED_TABLE)
        xp = numpy_for(clock, nodes)
        ends = xp.sort(xp.append(clock, xp.clip(nodes, clock[0], clock[-1])))
        pieces, step = xp.diff(ends), count_below(clock[1:-1], ends[:-1], or_equal=True)
        times = (middles(ends) + np.array([[-1], [1]]) * pieces / np.sqrt(12)).ravel()
        places = xp.interp(times, nodes, np.arange(len(nodes), dtype=float))
        below, vols = xp.floor(places).astype(np.int32), jnp.asarray(self.vols)
        early, late = (take_rows(vols, i) for i in (below, xp.minimum(below + 1, len(nodes) - 1)))
        between = early + (places - below)[:, None] * (late - early)
        squares = (between**2).reshape(2, len(pieces), -1).mean(0)
        totals = jax.ops.segment_sum(pieces[:, None] * squares, step, len(clock) - 1, True)
        rows = safe_sqrt(totals / nonzero(xp.diff(clock))[:, None])
        points = moneyness + log_forward(middles(clock))[:, None]
        return jax.vmap(jnp.interp, (0, None, 0))(points, jnp.asarray(cells.edges[1:]), rows)


class QuoteLayout(NamedTuple):
    """Where a surface's quotes lie, worked out on the host. A program takes it as data.

    Attributes:
        expiries: The distinct ones, in order.
        own: Each quote's place among those.
        log_strikes: Each quote's.
        rows: For each expiry, its quotes in order of strike, padded by repeating the last.
        counts: How many of them are real.
        neighbours: The quotes below and above each; itself where there is none.
    """

    expiries: Times
    own: Times
    log_strikes: np.ndarray | Array
    rows: Times
    counts: Times
    neighbours: Times

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def of(expiries: tuple[float, ...], strikes: tuple[float, ...]) -> "QuoteLayout":
        distinct, own, counts = np.unique(expiries, return_inverse=True, return_counts=True)
        order, place = np.lexsort((strikes, expiries)), np.arange(rounded_up(int(counts.max()) + 1))
        rows = order[(np.cumsum(counts) - counts)[:, None] + np.minimum(place, counts[:, None] - 1)]
        rank = np.argsort(order) - (np.cumsum(counts) - counts)[own]
        neighbours = rows[own, np.stack([np.maximum(rank - 1, 0), rank + 1])]
        places = (x.astype(np.uint32) for x in (rows, counts, neighbours))
        return QuoteLayout(distinct, own.astype(np.uint32), np.log(strikes), *places)

    def smiles(self, vols: Array, levels: Array) -> Smiles:
        """``levels`` is the log forward at each expiry."""
        k = jnp.asarray(self.log_strikes)[self.rows] - levels[:, None]
        variances = vols.ravel()[self.rows] ** 2 * self.expiries[:, None]
        return Smiles.through(k, variances, jnp.asarray(self.counts, np.int32))


class ImpliedSurface(Surface):
    """Black-Scholes implied ``vols``, as three columns with a row for each quote, in any order.

    Each expiry may have its own strikes. ``vols`` may instead be a matrix, with a row for each of
    ``expiries`` and a column for each of ``strikes``. Greeks come back shaped like ``vols``, and
    hold the vol of each strike fixed as the spot moves.
    """

    expiries: tuple[float, ...] = static()
    strikes: tuple[float, ...] = static()

    _dates = ("expiries",)
    _times_field = "expiries"

    def __init__(self, expiries: Numbers, strikes: Numbers, vols: Numbers) -> None:
        for name, column in [("expiries", expiries), ("strikes", strikes)]:
            Rows(column, vols).column(name, column)
        if np.ndim(vols) == 2:
            vols = on_grid("vols", vols, expiries=expiries, strikes=strikes)
        else:
            expiries, strikes, vols = at_points("vols", vols, expiries=expiries, strikes=strikes)
        rows, shape = Rows(vols, strikes, expiries), np.shape(vols)
        times, levels = as_static("expiries", expiries, [1]), as_static("strikes", strikes, [1])
        if len(shape) == 2:
            if shape != (len(times), len(levels)):
                raise ValueError(
                    f"vols must have shape {(len(times), len(levels))}, a row for each expiry and "
                    f"a column for each strike; got shape {shape}"
                )
            times, levels = (x.ravel() for x in np.meshgrid(times, levels, indexing="ij"))
            rows, vols = Rows(), as_array("vols", vols).ravel()
            rows.require(
                jnp.isfinite(vols),
                lambda i: f"vols is missing at expiry {times[i]:g}, strike {levels[i]:g}",
            )
        rows.column("strikes", levels, len(times), "expiries")
        flat = rows.column("vols", vols, len(times), "expiries")

        def quote(i: int) -> str:
            return f"expiry {times[i]:g}, strike {levels[i]:g}"

        rows.require((times > 0) & (levels > 0), lambda i: f"both must be > 0; got {quote(i)}")
        first = np.unique(np.c_[times, levels], axis=0, return_index=True)[1]
        rows.require(np.isin(np.arange(len(times)), first), lambda i: f"{quote(i)} is repeated")
        rows.require(
            (flat > 0) & (flat <= PLAUSIBLE_VOL),
            lambda i: f"vols are positive decimals, so 20% is 0.20; got {flat[i]:g} at {quote(i)}",
        )
        self.expiries, self.strikes = tuple(times.tolist()), tuple(levels.tolist())
        self.vols = flat.reshape(shape)

    @property
    def _layout(self) -> QuoteLayout:
        own = self.expiries
        return own if isinstance(own, QuoteLayout) else QuoteLayout.of(own, self.strikes)

    def _times_until(self, horizon: float) -> QuoteLayout:
        return self._layout

    def _with_times(self, times: QuoteLayout | None) -> Self:
        return edited(self, expiries=times, strikes=None)

    @property
    def _knots(self) -> Times:
        return self._layout.expiries

    def _variances(self, times: Times, k: Array, log_forward: LogForward) -> tuple[Array, Array]:
        """``w`` with its two derivatives in ``k``, and its derivative in time."""
        xp = numpy_for(times, self._knots)
        knots = xp.asarray(self._knots)
        later, smiles = (
            count_below(knots[:-1], times),
            self._layout.smiles(self.vols, log_forward(knots)),
        )
        # Before the first expiry and after the last, each moneyness keeps its implied vol.
        between = (later > 0) & (times <= knots[-1])
        start = xp.where(between, knots[later - 1], 0)
        both = smiles.at(xp.append(later - 1, later), jnp.tile(k, (2, 1)))
        before, after = jnp.split(both, 2, 1)
        before *= between[None, :, None]
        growth = (after - before) / jnp.asarray(knots[later] - start)[None, :, None]
        return before + growth * jnp.asarray(times - start)[None, :, None], growth[0]

    def _local_vols(self, times: Times, moneyness: Array, log_forward: LogForward) -> Array:
        w, growth = self._variances(times, moneyness, log_forward)
        return jnp.sqrt(local_variance(times, w[0], growth, density_factor(moneyness, *w)))

    def _step_vols(self, clock: Times, moneyness: Array, log_forward: LogForward) -> Array:
        return self._local_vols(middles(clock), moneyness, log_forward)

    def _step_deviations(self, clock: Times, log_forward: LogForward) -> Array:
        forwards = jnp.zeros((len(clock) - 1, 1))
        return jnp.sqrt(self._variances(middles(clock), forwards, log_forward)[0][0, :, 0])
