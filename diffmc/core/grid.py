"""Time grids: the steps of a simulation, and the tenor dates of a rate model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from diffmc.core.arrays import count_below, numpy_for
from diffmc.core.inputs import is_traced
from diffmc.core.limits import MAX_STEPS, in_figures
from diffmc.core.padding import repeating_last

# Loose enough for dates that were computed in float32, and about half a minute on a year.
_SLACK = 1e-6
# Dates that differ only by float64 rounding, such as 0.1 + 0.2 and 0.3, are one date.
_SAME_DATE = 1e-12
_DAY = 1 / 365

# Dates, or positions in a grid: NumPy's while they are known, and traced inside a program.
Times = Any


def _nearest(times: Any, dates: Any) -> Any:
    return count_below((times[1:] + times[:-1]) / 2, dates)


def reached(events: ArrayLike, dates: ArrayLike) -> np.ndarray:
    """For each date, how many of some increasing times are not after it."""
    return np.searchsorted(events, np.add(dates, 100 * _SAME_DATE), "right")


def preceding(dates: ArrayLike, events: ArrayLike) -> np.ndarray:
    """For each event, how many of some increasing dates are before it."""
    return np.searchsorted(dates, np.subtract(events, 100 * _SAME_DATE))


@dataclasses.dataclass(frozen=True, eq=False)
class TimeGrid:
    """Increasing times that start at zero.

    ``clock`` is when each of them really falls. It differs only when the grid is aged: then the
    steps before the first date are squeezed, and begin at ``elapsed`` in place of zero.
    """

    times: np.ndarray
    elapsed: float = 0.0
    first_date: float = 1.0

    @staticmethod
    def through(
        dates: ArrayLike, max_step: ArrayLike | None = None, parts: int = 1, ageing: float = 0.0
    ) -> "TimeGrid":
        """The grid that holds every date exactly, with each gap cut into equal steps.

        ``max_step`` is one bound, or one for each gap between today and the distinct dates. Each
        step is then cut into ``parts``. ``ageing`` is a share of the first gap.
        """
        knots = np.unique(np.append(0.0, dates))
        knots = knots[np.append(True, np.diff(knots) > _SAME_DATE)]
        gaps = np.diff(knots)
        counts = np.ones_like(gaps)
        if max_step is not None:
            longest = np.asarray(max_step)
            slack = _SLACK * np.minimum(knots[1:], 1e3 * longest)
            counts = np.maximum(np.ceil((gaps - slack) / longest), 1)
        counts = counts * parts
        if counts.sum() > MAX_STEPS:
            cause = "" if max_step is None else f" with max_step = {longest.min():g}"
            raise ValueError(
                f"{len(gaps):,} dates up to {knots[-1]:g}{cause} need {in_figures(counts.sum())} "
                f"steps; the limit is {MAX_STEPS:,}"
            )
        gap = np.repeat(np.arange(len(gaps)), counts.astype(int))
        within = np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]
        times = np.append(knots[gap] + gaps[gap] * within / counts[gap], knots[-1])
        first = float(gaps[0]) if len(gaps) else _DAY
        return TimeGrid(times, ageing * first, first)

    def _aged_in_one_step(self) -> "TimeGrid":
        """For coefficients that may jump at any time, which must then stay where it is."""
        if not self._is_aged or not self.steps:
            return self
        elapsed = self.elapsed / self.first_date * self.times[1]
        return dataclasses.replace(self, elapsed=elapsed, first_date=self.times[1])

    def _cut(self, parts: int) -> "TimeGrid":
        """With each step cut into equal parts."""
        return dataclasses.replace(self, times=TimeGrid.through(self.times, parts=parts).times)

    def _distinct(self, positions: Any) -> Any:
        """Those after today, in order."""
        return np.unique(positions[positions > 0])

    @property
    def _is_aged(self) -> bool:
        return not isinstance(self.elapsed, float | int) or self.elapsed != 0

    @property
    def _count(self) -> Any:
        """How many steps are real."""
        return self.steps

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def clock(self) -> np.ndarray:
        if not self._is_aged:
            return self.times
        return self.times + self.elapsed * (1 - self.times / self.first_date).clip(0)

    @property
    def dt(self) -> np.ndarray:
        """Each step's length."""
        return np.diff(self.clock)

    def index(self, dates: ArrayLike) -> np.ndarray:
        """Each date's position in ``times``."""
        return _nearest(self.times, dates)


@dataclasses.dataclass(frozen=True, eq=False)
class PaddedGrid(TimeGrid):
    """A grid as data. After the real steps come some of no length.

    It has its own ``lengths``, since differences of ``times`` would lose digits in float32.
    """

    times: Any
    lengths: Any = None
    count: Any = None  # of the real steps; None if all are
    places: Any = None  # whatever else the model has worked out from the dates

    @staticmethod
    def arrays(grid: TimeGrid, steps: int | None) -> dict[str, Any]:
        """The fields that stand for a grid, padded to so many steps if that is given."""
        times = repeating_last(grid.times, (steps or grid.steps) + 1)
        count = np.uint32(grid.steps) if steps and steps > 1 else None
        lengths = times[1:] - times[:-1]
        return {"times": times, "lengths": lengths, "first_date": grid.first_date, "count": count}

    def _cut(self, parts: int) -> "PaddedGrid":
        if parts == 1:
            return self
        inner = self.times[:-1, None] + self.lengths[:, None] * (np.arange(parts) / parts)
        times, lengths = jnp.append(inner, self.times[-1]), jnp.repeat(self.lengths / parts, parts)
        count = None if self.count is None else self.count * parts
        return dataclasses.replace(self, times=times, lengths=lengths, count=count)

    def _distinct(self, positions: Any) -> Any:
        """There is room for all to differ. What is left of it repeats the last real position."""
        taken = jnp.zeros(self.steps + 1, bool).at[positions].set(True).at[0].set(False)
        room = min(len(positions) - 1, self.steps)  # today is always among them
        return jnp.flatnonzero(taken, size=room, fill_value=self._count)

    @property
    def _count(self) -> Any:
        return self.steps if self.count is None else self.count.astype(np.int32)

    @property
    def dt(self) -> Any:
        if not self._is_aged:
            return self.lengths
        early = self.times[:-1] + self.lengths / 2 < self.first_date
        return self.lengths * (1 - early * self.elapsed / self.first_date)

    def index(self, dates: ArrayLike) -> Any:
        return jnp.minimum(_nearest(self.times, dates), self._count)


@dataclasses.dataclass(frozen=True, eq=False)
class Tenor:
    """A rate model's periods: period ``i`` fixes at ``dates[i]`` and pays at ``dates[i + 1]``."""

    accruals: np.ndarray

    def __post_init__(self) -> None:
        if is_traced(self.accruals):  # a plan has checked them
            return
        lengths = np.asarray(self.accruals, float)
        if lengths.ndim != 1 or not (lengths.size and np.all((lengths > 0) & (lengths < np.inf))):
            raise ValueError(f"accruals must be a sequence of times > 0; got {self.accruals}")
        object.__setattr__(self, "accruals", lengths)

    @property
    def dates(self) -> np.ndarray:
        return numpy_for(self.accruals).append(0.0, self.accruals.cumsum())

    def index(self, dates: ArrayLike, name: str = "date", *, fixing: bool = False) -> np.ndarray:
        """The positions of tenor dates. A fixing needs a whole period after it."""
        wanted, known = np.asarray(dates, float), self.dates
        slack = _SLACK * np.maximum(wanted, 1)
        last = known[-2] if fixing else known[-1]
        for date in wanted[wanted > last + slack]:
            end = "last fixing" if fixing else "end"
            raise ValueError(f"{name} = {date:g} is beyond the curve, whose {end} is at {last:g}")
        index = _nearest(known, wanted)
        for date in wanted[abs(known[index] - wanted) > slack]:
            after = np.searchsorted(known, date)
            raise ValueError(
                f"{name} = {date:.10g} is off the model's tenor grid; the nearest tenor dates are "
                f"{known[after - 1]:.10g} and {known[after]:.10g}"
            )
        return index
