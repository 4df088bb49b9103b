"""The swaps in a netting set as a few observables, where the model knows their future values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffmc.core.arrays import numpy_for
from diffmc.core.grid import preceding, reached
from diffmc.core.inputs import hosted
from diffmc.core.limits import bounded_schedules, check_path_size, check_table
from diffmc.core.model import Model
from diffmc.core.modules import made
from diffmc.core.observables import Observable
from diffmc.core.padding import repeating_last, rounded_up
from diffmc.core.product import Product
from diffmc.core.rate_observables import Compounded, FixedLeg, Swaps
from diffmc.products.swap import Swap

_MOST_FIXINGS = 256  # on dates of their own; more are interpolated between that many


class Legs(NamedTuple):
    """Fixed ``amounts``, and ``notionals`` that are paid at their ends with a period's interest."""

    payments: Any
    amounts: Any
    starts: Any
    ends: Any
    notionals: Any


def is_known(model: Model, product: Product, dates: np.ndarray) -> bool:
    """On a tenor grid, that is only where no date falls inside a floating period."""
    if type(product) is not Swap:
        return False
    if model.tenor is None:
        return model._shows(made(Swaps))
    if not model._shows(made(Compounded if product.compounded else FixedLeg)):
        return False
    edges = product._coupons(model).edges
    inside = dates[(dates > edges[0]) & (dates < edges[-1])]
    check_table((len(inside), "dates"), (len(edges) - 1, "periods"))
    return bool(np.all(abs(inside[:, None] - edges).min(1) < 1e-10))


def _legs(model: Model, swaps: Sequence[Swap], weights: Any) -> Legs:
    """The dates are worked out swap by swap, and the numbers for all at once."""
    both = bounded_schedules((x._coupons(model), x._fixed(model)) for x in swaps)
    floating, fixed = zip(*both, strict=True)
    begun = np.array([x._known is not None and x.start <= 0 for x in swaps])
    numbers = [x.strike for x in swaps], [x._known if b else 1.0 for x, b in zip(swaps, begun)]  # noqa: B905
    xp = numpy_for(weights, *numbers[0], *numbers[1])
    strikes, known = (xp.stack([hosted(x) for x in each]) for each in numbers)
    signs = hosted(weights) * np.array([1 if x.kind == "payer" else -1 for x in swaps])

    def coupons(legs: Any) -> tuple[np.ndarray, ...]:
        owners = np.repeat(np.arange(len(legs)), [len(leg.accruals) for leg in legs])
        columns = ((leg.edges[:-1], leg.edges[1:], leg.accruals) for leg in legs)
        return owners, *map(np.concatenate, zip(*columns, strict=True))

    owners, _, payments, accruals = coupons(fixed)
    amounts = -(signs * strikes)[owners] * accruals
    owners, starts, ends, accruals = coupons(floating)
    running = begun[owners] & np.append(True, np.diff(owners) > 0)
    if swaps[0].compounded:
        growing, plain = xp.where(running, known[owners], 1), -1.0
    else:
        growing, plain = 1.0 * ~running, xp.where(running, known[owners] * accruals, -1)
    amounts = xp.concatenate([amounts, signs[owners] * plain])
    return Legs(np.r_[payments, ends], amounts, starts.clip(0), ends, signs[owners] * growing)


def _on_tenor(model: Model, legs: Legs, dates: np.ndarray) -> Observable:
    """A period that has yet to begin is worth its notional at its start."""
    assert model.tenor is not None
    times, places = np.unique(
        model.tenor.index(np.r_[legs.payments, legs.starts]), return_inverse=True
    )
    check_table((len(dates), "dates"), (len(times), "payment dates"))
    counts = np.r_[preceding(dates, legs.payments), reached(dates, legs.starts)]
    xp, shape = numpy_for(legs.amounts, legs.notionals), (len(dates) + 1, len(times))
    flows, cells = xp.concatenate([legs.amounts, legs.notionals]), counts * len(times) + places
    size = {"minlength" if xp is np else "length": shape[0] * shape[1]}
    amounts = xp.cumsum(xp.bincount(cells, flows, **size).reshape(shape)[::-1], 0)[::-1][1:]
    seen = np.minimum(dates, model.tenor.dates[times[-1]])
    return made(
        FixedLeg,
        date=seen,
        payments=np.maximum(model.tenor.dates[times], seen[:, None]),
        amounts=amounts,
    )


def _around(starts: np.ndarray, needed: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """The dates on which the factors are simulated, either side of each start."""
    own = np.unique(starts[needed])
    if len(own) > _MOST_FIXINGS:
        own = own[np.linspace(0, len(own) - 1, _MOST_FIXINGS).astype(int)]
    nodes = np.unique(np.r_[0, own, dates])
    sides = np.searchsorted(nodes, starts, "right") - 1, np.searchsorted(nodes, starts)
    return nodes[np.minimum(sides, len(nodes) - 1)] * needed


def _on_any_dates(legs: Legs, dates: np.ndarray, compounded: bool) -> Swaps:
    owed, unfixed = preceding(dates, legs.payments), reached(dates, legs.starts)
    lengths = np.maximum(preceding(dates, legs.ends) - unfixed, 0)
    check_table((len(dates), "dates"), (lengths.sum() / len(dates), "running periods"))
    periods = np.repeat(np.arange(len(lengths)), lengths)
    rows = unfixed[periods] + np.arange(len(periods)) - (np.cumsum(lengths) - lengths)[periods]
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(dates))
    width = rounded_up(max(int(counts.max()), 1))
    check_path_size(len(dates) * width)
    running = np.full((len(dates), width), -1)
    running[np.arange(width) < counts[:, None]] = periods[order]

    def longer(x: Any, *, spare: bool = False) -> Any:
        size = rounded_up(len(x))
        return repeating_last(x, size) * (np.arange(size) < len(x) if spare else 1)

    return made(
        Swaps,
        date=dates,
        payments=longer(legs.payments),
        amounts=longer(legs.amounts, spare=True),
        starts=longer(legs.starts),
        ends=longer(legs.ends),
        notionals=longer(legs.notionals, spare=True),
        owed=longer(owed),
        unfixed=longer(unfixed),
        running=running,
        around=longer(_around(legs.starts, lengths > 0, dates).T).T,
        compounded=compounded,
    )


def future_values(
    model: Model, swaps: Sequence[Swap], weights: Any, dates: np.ndarray
) -> list[Observable]:
    """Their sum is the value on each date of all that the swaps pay after it."""
    found = []
    for compounded in False, True:
        places = np.flatnonzero([swap.compounded == compounded for swap in swaps])
        if len(places):
            legs = _legs(model, [swaps[i] for i in places.tolist()], hosted(weights)[places])
            on_tenor = model.tenor is not None
            found.append(
                _on_tenor(model, legs, dates)
                if on_tenor
                else _on_any_dates(legs, dates, compounded)
            )
    return found
