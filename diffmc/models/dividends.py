"""Discrete dividends: on each ex-date the spot drops to ``S (1 − proportional) − cash``."""

from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diffmc.core.arrays import after_steps, count_below, numpy_for, take_rows
from diffmc.core.checked import Rule, number, static
from diffmc.core.dates import Nodes
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array, as_dates, check_type
from diffmc.core.labels import Axis, Labelled, Labels, assets_of, following, leading
from diffmc.core.model import Normals
from diffmc.core.nodes import at_nodes
from diffmc.models.paths.motion import Motion, Path

_SLACK = 1e-12  # as on the time grid
_JUST_BEFORE = 0.5 / 365
_WORTHLESS = 1e-12  # the share of its value that a spot keeps after a dividend that it cannot pay


class Dividends(Nodes, Labelled):
    """Dividends on the ex-dates ``times``. A spot that is seen on such a date has already dropped.

    ``cash`` and ``proportional`` are each one number, one for each date, or for several assets a
    matrix with a row for each date. The asset's vol applies to its whole price, dividends included.
    """

    times: tuple[float, ...] = static()
    cash: Array = number(ranks=(0, 1, 2), at_least=0)
    proportional: Array = number(ranks=(0, 1, 2), at_least=0)

    _dates = ("times",)

    def __init__(
        self,
        times: Numbers,
        cash: Numbers = 0.0,
        proportional: Numbers = 0.0,
        *,
        _labels: Labels | None = None,
    ) -> None:
        self.times = as_dates("times", times)
        if self.times[0] < 1e-9:
            raise ValueError("times must be after today, whose dividend is out of the spot; got 0")
        cash, proportional = at_nodes("times", times, cash=cash, proportional=proportional)
        assets = leading(Axis.of("cash", cash, 1), Axis.of("proportional", proportional, 1))
        self._labels = assets.remembered or _labels
        self.cash = as_array("cash", cash)
        self.proportional = as_array(
            "proportional", following(assets, "proportional", proportional, 1)
        )

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        for name, shape in [("cash", self.cash.shape), ("proportional", self.proportional.shape)]:
            if self.times is not None and shape[:1] not in ((), (len(self.times),)):
                raise ValueError(
                    f"{name} must be one number or have a row for each of the {len(self.times)} "
                    f"times; got shape {shape}"
                )
        yield Rule("proportional", self.proportional, self.proportional < 1, "< 1", high=1)

    def _following(self, assets: Axis) -> "Dividends":
        order = assets_of("the columns of discrete_dividends", self).order_for(assets)
        if order is None:
            return self
        amounts = (
            x[:, np.array(order)] if x.ndim == 2 else x for x in (self.cash, self.proportional)
        )
        return Dividends(self.times, *amounts, _labels=assets.labels)

    def _times_until(self, horizon: float) -> np.ndarray | None:
        due = np.asarray(self.times) <= horizon + _SLACK
        return np.where(due, self.times, np.inf) if due[0] else None

    def _tables(self, assets: tuple[int, ...]) -> tuple[Times, Array, Array]:
        """The ex-dates, and the cash and proportional parts with a row for each."""

        def table(name: str, x: Array) -> Array:
            if x.shape[1:] not in ((), assets):
                raise ValueError(
                    f"{name} must have a column for each asset; got shape {x.shape} for a spot of "
                    f"shape {assets}"
                )
            x = x.reshape(x.shape + (1,) * (1 + len(assets) - x.ndim))
            return jnp.broadcast_to(x, (len(self.times), *assets))

        times = numpy_for(self.times).asarray(self.times)
        return times, table("cash", self.cash), table("proportional", self.proportional)

    def _up_to(
        self, dates: Times, log_growth: Callable[[Times], Array], assets: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """By each date: the logarithm of the share that is kept, and the cash in today's shares."""
        times, cash, proportional = self._tables(assets)
        kept = jnp.cumsum(jnp.log1p(-proportional), 0)
        owed = jnp.cumsum(cash * jnp.exp(-log_growth(times) - kept), 0)
        paid = count_below(times, dates + _SLACK, or_equal=True)
        return after_steps(0, kept, paid), after_steps(0, owed, paid)

    def _missed_on(self, dates: Sequence[float], assets: tuple[int, ...]) -> Array | None:
        """For each asset, whether it goes ex on one of the dates with no other just before."""
        times, cash, proportional = self._tables(assets)
        ahead = times[:, None] - np.array(dates)
        missed = (abs(ahead) <= _SLACK).any(1) & ~((ahead > _SLACK) & (ahead < _JUST_BEFORE)).any(1)
        return ((cash > 0) | (proportional > 0))[missed].any(0) if missed.any() else None

    def _by_step(self, grid: TimeGrid) -> tuple[Array, Array] | None:
        """One asset's cash and proportional parts at each step's end. The grid must hold them."""
        if self.times is None:
            return None
        times, cash, proportional = self._tables(())
        step = jnp.where(times <= grid.times[-1] + _SLACK, grid.index(times) - 1, -1)
        due = np.arange(grid.steps)[:, None] == step
        return (due * cash).sum(1), (due * proportional).sum(1)

    def _taken_from(self, motion: Motion, grid: TimeGrid) -> Motion:
        """The motion with a drop at the end of some steps. The grid must hold the ex-dates."""
        if self.times is None or motion.forwards is None:
            return motion
        times, *amounts = self._tables(np.shape(motion.forwards.spot))
        times = numpy_for(grid.times).asarray(times)[: grid.steps]
        due = times <= grid.times[-1] + _SLACK
        count = len(times) if isinstance(due, Array) else int(due.sum())
        if not count:
            return motion
        steps = grid.index(times[:count]) - 1

        def drop(coefficients: PyTree, path: Path, z: Normals) -> Path:
            trend, *amounts = coefficients
            spots = jnp.exp(take_rows(trend[1:] + path.x, steps))
            kept = lax.scan(_pay, jnp.ones_like(spots[0]), (spots, *amounts))[1]
            paid = count_below(steps, np.arange(grid.steps), or_equal=True)
            drops = after_steps(0, jnp.log(kept), paid)
            jumps = jnp.diff(drops, axis=0, prepend=0) + (0 if path.jumps is None else path.jumps)
            return path._replace(x=path.x + drops, jumps=jumps, centre=None, increments=None)

        amounts = [(x[:count].T * due[:count]).T for x in amounts]
        return motion.then((motion.forwards.trend(grid), *amounts), drop)


def _pay(kept: Array, dividend: tuple[Array, ...]) -> tuple[Array, Array]:
    """``kept`` is the spot over what it would be without dividends."""
    undiminished, cash, proportional = dividend
    return (jnp.maximum(kept * (1 - proportional) - cash / undiminished, _WORTHLESS),) * 2


def log_drop(log_spot: Array, cash: Array, proportional: Array) -> Array:
    """The change in a log spot as it goes ex."""
    kept = 1 - proportional - cash * jnp.exp(-jnp.maximum(log_spot, np.log(_WORTHLESS)))
    return jnp.log(jnp.maximum(kept, _WORTHLESS))


def as_dividends(dividends: Dividends | None) -> Dividends | None:
    check_type("discrete_dividends", dividends, (Dividends, type(None)), "a Dividends")
    return dividends
