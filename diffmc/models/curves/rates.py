"""What models of forward rates share: from simple forwards to bonds, annuities and deflators.

The numeraire is the account that is rolled over at each fixing: ``D_m = Π_{i<m} 1/(1 + h_i L_i)``.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for, prepend, running_product, running_sum, take_rows
from diffmc.core.checked import Rule
from diffmc.core.dates import Nodes
from diffmc.core.grid import PaddedGrid, Tenor, TimeGrid
from diffmc.core.inputs import Numbers, as_duration, as_static
from diffmc.core.labels import Axis, following
from diffmc.core.limits import check_path_size
from diffmc.core.model import Plannable
from diffmc.core.nodes import check_chronological
from diffmc.core.observables import Annuity, Bond, Deflator, Forward, Observable
from diffmc.core.padding import rounded_up
from diffmc.core.rate_observables import Compounded, FixedLeg, Fixing, FloatingLeg
from diffmc.core.stepping import Stepping
from diffmc.models.curves.places import Places, horizon_of

# forwards(date, rate), for arrays of positions in the tenor: simple rates, with paths last
Forwards = Callable[[np.ndarray, np.ndarray], Array]


def by_period(forwards: Numbers, vols: Numbers, accrual: Numbers) -> tuple[Numbers, Numbers]:
    """``vols`` and ``accrual`` in the order of ``forwards``, where they have labels."""
    periods = Axis.of("forwards", forwards)
    accrual = following(periods, "accrual", accrual)
    rows = Axis.of("vols", vols)
    # There is one vol fewer. Its label may be its rate's today, or the time that is left to fixing.
    later, earlier = (Axis("forwards", x) for x in (periods.labels[1:], periods.labels[:-1]))
    if periods.is_labelled and rows.is_labelled and set(rows.labels) & set(periods.labels):
        vols = following(earlier if rows.permutes(earlier) else later, "vols", vols)
    elif not periods.is_labelled and rows.permutes(later):
        vols = following(later, "vols", vols)
    for name, column in [("forwards", forwards), ("vols", vols), ("accrual", accrual)]:
        check_chronological(name, column)
    return vols, accrual


def as_accrual(accrual: Numbers, periods: int) -> float | tuple[float, ...]:
    if not np.iterable(accrual) or isinstance(accrual, str):
        return as_duration("accrual", accrual)
    lengths = as_static("accrual", accrual, [0, 1])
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


class RateModel(Plannable, Nodes):
    """A curve of forward rates for consecutive periods, stepped from one tenor date to the next."""

    forwards: eqx.AbstractVar[Array]
    accrual: eqx.AbstractVar[Any]

    observables: ClassVar[tuple[type[Observable], ...]] = (
        Forward,
        Bond,
        Annuity,
        Deflator,
        Fixing,
        FixedLeg,
        FloatingLeg,
    )
    _times_field = "accrual"
    _is_smooth = True

    @property
    def tenor(self) -> Tenor:
        return Tenor(numpy_for(self.accrual).broadcast_to(self.accrual, np.shape(self.forwards)))

    def _times_until(self, horizon: float) -> np.ndarray:
        return self.tenor.accruals

    def _grid(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        tenor = self.tenor
        return stepping.grid(tenor.dates[: horizon_of(requests, tenor) + 1])

    def _padded_steps(self, grid: TimeGrid, requests: Sequence[Observable], least: int) -> Any:
        """Whole periods are added, which takes an equal number of steps in each."""
        tenor = self.tenor
        each = np.diff(grid.index(tenor.dates[: horizon_of(requests, tenor) + 1]))
        if len(set(each)) > 1:
            return None
        most = max(len(each), len(tenor.accruals) - 1)
        return min(rounded_up(len(each)), most) * int(each.max(initial=0))

    def _located(self, requests: Sequence[Observable], grid: TimeGrid, steps: int) -> Places:
        tenor = self.tenor
        periods = horizon_of(requests, tenor) * steps // max(grid.steps, 1)
        return Places.of(requests, tenor, periods, rounded_up)

    def _places(self, requests: Sequence[Observable], grid: TimeGrid) -> tuple[Places, np.ndarray]:
        """Also the first step of each period, and the end of the last."""
        if isinstance(grid, PaddedGrid):
            places = grid.places
            first_steps = np.arange(places.periods + 1) * (grid.steps // max(places.periods, 1))
        else:
            tenor = self.tenor
            places = Places.of(requests, tenor, horizon_of(requests, tenor), int)
            first_steps = grid.index(tenor.dates[: places.periods + 1])
        check_path_size(grid.steps * places.rates)
        return places.signed(), first_steps


def observe(
    requests: Sequence[Observable],
    places: Places,
    tenor: Tenor,
    grid: TimeGrid,
    forwards: Forwards,
    overnight: Array | None = None,
) -> list[Array]:
    """``overnight`` is the logarithm of what 1 grows to at that rate, by each tenor date."""

    def discounts(date: Any, rate: Any) -> Array:
        return prepend(1, running_product(1 / (1 + accruals(tenor, rate) * forwards(date, rate))))

    fixed = np.arange(min(places.periods + 1, places.rates))
    deflators, bonds = discounts(fixed, fixed), discounts(*places.rungs)
    if grid._is_aged:  # today's fixing has earned some of its interest already
        earned = deflators[1] ** (-grid.elapsed / tenor.accruals[0])
        deflators = prepend(1, deflators[1:] * earned)
    ladders = _pick(bonds, np.arange(len(bonds))[:, None], places.legs[None])
    annuities = running_sum(jnp.asarray(places.coupons[..., None]) * ladders)

    def value(request: Observable, place: Any) -> Array:
        if isinstance(request, Forward):
            return forwards(*place)
        if isinstance(request, Bond | Annuity):
            return _pick(bonds if isinstance(request, Bond) else annuities, *place)
        if isinstance(request, Fixing):
            return (1 / _pick(bonds, *place) - 1) / jnp.asarray(request.accrual)[..., None]
        if isinstance(request, FixedLeg):
            return (_pick(bonds, *place) * jnp.asarray(request.amounts)[..., None]).sum(-2)
        if isinstance(request, FloatingLeg):
            ends = _pick(bonds, *place)
            return ends[..., 0, :] - ends[..., 1, :]
        if isinstance(request, Compounded):
            assert overnight is not None
            before, after = (take_rows(overnight, date) for date in place)
            return jnp.expm1(after - before) / jnp.asarray(request.accrual)[..., None]
        return take_rows(deflators, *place)

    return list(map(value, requests, places.requests))


def accruals(tenor: Tenor, rate: Any) -> Array:
    """With a last axis for the paths."""
    return take_rows(jnp.asarray(tenor.accruals), rate)[..., None]


def _pick(table: Array, row: Any, column: Any) -> Array:
    rows, columns, paths = table.shape
    return take_rows(table.reshape(rows * columns, paths), row * columns + column)
