"""What models of forward rates share: from simple forwards to bonds, annuities and deflators.

The numeraire is the account that is rolled over at each fixing: ``D_m = Π_{i<m} 1/(1 + h_i L_i)``.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import prepend, running_product, running_sum, take_rows
from diffmc.core.checked import Rule
from diffmc.core.grid import Tenor, TimeGrid
from diffmc.core.inputs import Numbers, as_duration, as_static
from diffmc.core.limits import check_path_size
from diffmc.core.observables import Annuity, Bond, Deflator, Forward, Observable
from diffmc.core.stepping import Stepping

RATE_OBSERVABLES = (Forward, Bond, Annuity, Deflator)

# forwards(date, rate), for arrays of positions in the tenor: simple rates, with paths last
Forwards = Callable[[np.ndarray, np.ndarray], Array]


def as_accrual(accrual: Numbers, periods: int) -> float | tuple[float, ...]:
    lengths = as_static("accrual", accrual, [0, 1])
    if lengths.ndim == 0:
        return as_duration("accrual", lengths)
    if len(lengths) != periods:
        raise ValueError(
            f"accrual must be one number or one for each of the {periods} forwards; "
            f"got {len(lengths)}"
        )
    return tuple(as_duration(f"accrual[{i}]", length) for i, length in enumerate(lengths))


def check_curve_shapes(forwards: tuple[int, ...], vols: tuple[int, ...] | None) -> None:
    if len(forwards) != 1 or forwards[0] == 0:
        raise ValueError(f"forwards must be a sequence of one or more rates; got shape {forwards}")
    moving = forwards[0] - 1
    if vols is not None and (len(vols) not in (1, 2) or vols[0] != moving or vols[1:] == (0,)):
        raise ValueError(
            f"vols must have shape ({moving},) or ({moving}, factors), a row for each of the "
            f"{forwards[0]} forwards but the first, which is fixed today; got shape {vols}"
        )


def vol_rules(forwards: Array, vols: Array) -> Iterator[Rule]:
    check_curve_shapes(forwards.shape, vols.shape)
    if vols.ndim == 1:
        yield Rule("vols", vols, vols >= 0, "≥ 0", low=0)


def vol_table(vols: Array, rates: int) -> Array:
    """A column for each factor, and the rows that the leading ``rates`` use."""
    return (vols[:, None] if vols.ndim == 1 else vols)[: rates - 1]


def fixed_leg(tenor: Tenor, start: int, end: int, period: float) -> np.ndarray:
    """The tenor positions on which a fixed leg pays. A period of 0 stands for the model's own."""
    if period == 0:
        return np.arange(start + 1, end + 1)
    length = tenor.dates[end] - tenor.dates[start]
    count = round(length / period)
    if abs(count * period - length) > 1e-6 * max(length, 1) or count > end - start:
        raise ValueError(
            f"period must divide the swap's tenor of {length:g} and be no shorter than the "
            f"model's accrual; got {period:g}"
        )
    dates = tenor.dates[start] + period * np.arange(1, count + 1)
    return tenor.index(dates, f"with period = {period:g}, the fixed payment date")


@dataclasses.dataclass(frozen=True, eq=False)
class CurveNeeds:
    """How much of a rate model some requests need.

    Attributes:
        rates: How many leading rates. Later ones never affect them.
        grid: The steps, up to the last tenor date on which something must be known.
        snapshots: The tenor dates on which rates that have not fixed are seen.
    """

    rates: int
    grid: TimeGrid
    snapshots: list[int]

    @staticmethod
    def of(requests: Sequence[Observable], tenor: Tenor, stepping: Stepping) -> "CurveNeeds":
        last_rate, horizon, snapshots = 0, 0, set()
        for request in requests:
            date = tenor.index(request.date)
            if isinstance(request, Forward):
                rate = tenor.index(request.start, "start", fixing=True)
            elif isinstance(request, Bond | Annuity):
                rate = tenor.index(request.maturity, "maturity") - 1
                for early in request.maturity[rate + 1 < date]:
                    raise ValueError(f"maturity = {early:g} is before the date on which it is seen")
            else:
                rate = date - 1
            last_rate = int(rate.max(initial=last_rate))
            horizon = int(np.minimum(date, rate).max(initial=horizon))
            snapshots.update(date[date < rate].tolist())
        grid = stepping.grid(tenor.dates[: horizon + 1])
        check_path_size(grid.steps * (last_rate + 1))
        return CurveNeeds(last_rate + 1, grid, sorted(snapshots))


def observe(
    requests: Sequence[Observable], tenor: Tenor, grid: TimeGrid, forwards: Forwards
) -> list[Array]:
    def discounts(date: np.ndarray, rate: np.ndarray) -> Array:
        accruals = jnp.asarray(tenor.accruals[rate][..., None])
        return prepend(1, running_product(1 / (1 + accruals * forwards(date, rate))))

    deflated = [tenor.index(r.date).max(initial=0) for r in requests if isinstance(r, Deflator)]
    fixed = np.arange(max(deflated, default=0))
    deflators = discounts(fixed, fixed)
    if grid.elapsed and len(fixed):  # today's fixing has earned some of its interest already
        earned = deflators[1] ** (-grid.elapsed / tenor.accruals[0])
        deflators = prepend(1, deflators[1:] * earned)
    ladders = _Ladders([r for r in requests if isinstance(r, Bond | Annuity)], tenor, discounts)

    def value(request: Observable) -> Array:
        if isinstance(request, Forward):
            return forwards(tenor.index(request.date), tenor.index(request.start))
        if isinstance(request, Annuity):
            return ladders.annuity(request)
        if isinstance(request, Bond):
            return ladders.bond(request)
        return take_rows(deflators, tenor.index(request.date))

    return [value(request) for request in requests]


class _Ladders:
    """On each date that needs them, the bonds that mature 0, 1, 2, … periods later."""

    def __init__(
        self, requests: Sequence[Bond | Annuity], tenor: Tenor, discounts: Forwards
    ) -> None:
        self.tenor = tenor
        spans = [np.reshape(self._span(request), (2, -1)) for request in requests]
        start, length = np.concatenate([np.zeros((2, 0), int), *spans], axis=1)
        self.dates = np.unique(start)
        # Short ladders are padded by repeating the last rate that anything needs.
        last = (start + length).max(initial=1) - 1
        rate = np.minimum(self.dates + np.arange(length.max(initial=0))[:, None], last)
        self.bonds = discounts(np.broadcast_to(self.dates, rate.shape), rate)

    def _span(self, request: Bond | Annuity) -> tuple[np.ndarray, np.ndarray]:
        start = self.tenor.index(request.date)
        return start, self.tenor.index(request.maturity) - start

    def bond(self, request: Bond) -> Array:
        start, length = self._span(request)
        return _pick(self.bonds, length, np.searchsorted(self.dates, start))

    def annuity(self, request: Annuity) -> Array:
        start, length = self._span(request)
        # Legs that share a start and a period share one running sum.
        legs, leg = np.unique(
            np.c_[start.ravel(), request.period.ravel()], axis=0, return_inverse=True
        )
        leg, firsts = leg.reshape(start.shape), legs[:, 0].astype(int)
        coupons = np.zeros((len(self.bonds), len(legs)))
        for j, (first, period) in enumerate(zip(firsts, legs[:, 1], strict=True)):
            for periods in np.unique(length[leg == j]):
                paid = fixed_leg(self.tenor, first, first + periods, period)
                coupons[paid - first, j] = np.diff(self.tenor.dates[np.append(first, paid)])
        rungs = np.arange(len(self.bonds))[:, None]
        bonds = _pick(self.bonds, rungs, np.searchsorted(self.dates, firsts))
        return _pick(running_sum(jnp.asarray(coupons[..., None]) * bonds), length, leg)


def _pick(table: Array, row: np.ndarray, column: np.ndarray) -> Array:
    rows, columns, paths = table.shape
    return take_rows(table.reshape(rows * columns, paths), row * columns + column)
