"""Where a rate model's observations lie in its tenor, worked out on the host."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from diffmc.core.grid import Tenor
from diffmc.core.limits import check_path_size
from diffmc.core.observables import Annuity, Bond, Forward, Observable
from diffmc.core.padding import repeating_last
from diffmc.core.rate_observables import Compounded, FixedLeg, Fixing, FloatingLeg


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


def _as_bonds(request: Observable) -> Observable:
    """The bonds that make a rate or a leg on a product's own dates. Others stay as they are."""
    if isinstance(request, Fixing):
        return Bond(request.date, request.end)
    if isinstance(request, FixedLeg):
        return Bond(request.date[..., None], request.payments)
    if isinstance(request, FloatingLeg):
        return Bond(request.date[..., None], request.edges[..., [0, -1]])
    return request


def _span(request: Observable, tenor: Tenor) -> tuple[np.ndarray, np.ndarray]:
    """The date on which it is seen, and the last rate that it depends on."""
    date = tenor.index(request.date)
    if isinstance(request, Forward):
        return date, tenor.index(request.start, "start", fixing=True)
    if isinstance(request, Compounded):  # it takes the steps that the next fixing would
        return date, date
    if not isinstance(request, Bond | Annuity):
        return date, date - 1
    rate = tenor.index(request.maturity, "maturity") - 1
    for early in request.maturity[rate + 1 < date]:
        raise ValueError(f"maturity = {early:g} is before the date on which it is seen")
    return date, rate


def horizon_of(requests: Sequence[Observable], tenor: Tenor) -> int:
    """The last tenor date on which something must be known."""
    spans = (_span(_as_bonds(request), tenor) for request in requests)
    return max(int(np.minimum(*span).max(initial=0)) for span in spans)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Places:
    """Positions in the tenor. A *ladder* is the bonds that mature 0, 1, 2, … periods after a date.

    Attributes:
        snapshots: The dates before the horizon on which rates that have not fixed are seen.
        rungs: The date and the rate of each step up each ladder, shaped ``(2, steps, ladders)``.
        legs: The ladder of each fixed leg. Legs that share a start and a period count as one.
        coupons: Each leg's accrual on each bond of its ladder.
        requests: For a forward, its date and its rate; for a bond or an annuity, its periods and
            its ladder or leg; for a deflator, its date; for a compounded rate, its start and end.
        rates: How many leading rates are simulated. Later ones never affect them.
        periods: How many periods the steps cover, with any padding.
    """

    snapshots: Any
    rungs: Any
    legs: Any
    coupons: Any
    requests: list[Any]
    rates: int = dataclasses.field(metadata={"static": True})
    periods: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(
        requests: Sequence[Observable], tenor: Tenor, periods: int, size: Callable[[int], int]
    ) -> "Places":
        requests = list(map(_as_bonds, requests))
        spans = [_span(request, tenor) for request in requests]
        date, rate = (np.concatenate([span[i].ravel() for span in spans]) for i in range(2))
        priced = np.repeat(
            [isinstance(r, Bond | Annuity) for r in requests], [r.date.size for r in requests]
        )
        rates = min(max(size(int(rate.max(initial=0))), periods) + 1, len(tenor.accruals))
        snapshots = np.unique(date[(date < rate) & (date < np.minimum(date, rate).max(initial=0))])

        # Short ladders are padded by repeating the last rate that any needs.
        starts, steps = np.unique(date[priced]), int((rate + 1 - date)[priced].max(initial=0))
        check_path_size(steps * len(starts))
        climbed = starts + np.arange(min(size(steps), rates))[:, None]
        climbed = np.minimum(climbed, rate[priced].max(initial=0))
        rungs = np.stack(np.broadcast_arrays(starts, climbed))

        legs: dict[tuple[int, float], int] = {}
        coupons, found = list[np.ndarray](), list[Any]()
        for request, (start, last) in zip(requests, spans, strict=True):
            if isinstance(request, Compounded):
                found.append((tenor.index(request.start, "start"), last))
                continue
            if not isinstance(request, Bond | Annuity):
                found.append((start, last) if isinstance(request, Forward) else (start,))
                continue
            column = np.array(np.searchsorted(starts, start))
            if isinstance(request, Annuity):
                for at in np.ndindex(start.shape):
                    leg = int(start[at]), float(request.period[at])
                    if leg not in legs:
                        legs[leg] = len(coupons)
                        coupons.append(np.zeros(len(climbed) + 1))
                    paid = fixed_leg(tenor, leg[0], int(last[at]) + 1, leg[1])
                    coupons[legs[leg]][paid - leg[0]] = np.diff(tenor.dates[np.r_[leg[0], paid]])
                    column[at] = legs[leg]
            found.append((last + 1 - start, column))

        def padded(x: np.ndarray) -> np.ndarray:
            return repeating_last(x.T, size(x.shape[-1])).T

        owners = np.searchsorted(starts, [first for first, _ in legs])
        table = np.reshape(coupons, (len(legs), len(climbed) + 1)).T
        seen, rungs, owners, found = jax.tree.map(
            lambda x: np.asarray(x, np.uint32),
            (padded(snapshots), padded(rungs), padded(owners), found),
        )
        return Places(seen, rungs, owners, padded(table), found, rates, periods)

    def signed(self) -> "Places":
        """They enter a program unsigned, since it takes all other arrays for floats."""
        return jax.tree.map(lambda x: x.astype(np.int32) if x.dtype == np.uint32 else x, self)
