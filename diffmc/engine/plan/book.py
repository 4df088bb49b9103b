"""One product, a portfolio, or a list of either, as stacks of like products and their owners."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for, take_rows
from diffmc.core.inputs import check_type, hosted
from diffmc.core.limits import bounded_schedules
from diffmc.core.methods import note
from diffmc.core.model import Model, check_one_asset, check_serves
from diffmc.core.modules import edited
from diffmc.core.observables import Conditional, Deflator, Observable, asset_of
from diffmc.core.padding import repeating_last
from diffmc.core.product import Product, Schedule
from diffmc.engine.kernel import Estimator
from diffmc.engine.plan.stack import Calendar, Entry, Stack, likeness, stacked
from diffmc.products.portfolio import Portfolio, holding_weights, holdings

Priceable = Product | Portfolio | Sequence[Product | Portfolio]

_TODAY = Deflator(0.0)


def items_of(product: Priceable) -> Sequence[Product | Portfolio]:
    return product if isinstance(product, Sequence) else [product]


def _stated(product: Product, model: Model) -> Any:
    """All that the engine learns of a product before it runs."""
    facts = product.one_asset, model.assets
    return product._prepared(model)[1], facts


def entry_of(product: Product, model: Model) -> Entry:
    name = type(product).__name__
    if product.one_asset:
        check_one_asset(model, name)
    prepared, schedule = product._prepared(model)
    check_type(f"{name}.schedule", schedule, Schedule, "a Schedule")
    note(_stated, product, model)
    payments = edited(_TODAY, date=np.asarray(schedule.payments, float))
    declared = product._doubts(model)
    doubts = hosted(declared).astype(np.uint32) if isinstance(declared, Array) else None
    facts = product._watches_today, doubts, prepared._discontinuous
    calendar = Calendar(schedule.observe, payments, None, *facts)
    for request in calendar.requests:
        if not isinstance(request, Conditional) or request.need == "needed":
            check_serves(model, request, name)
        if (asset := asset_of(request)) is not None and asset >= (count := model.assets or 1):
            raise ValueError(
                f"{name}'s asset must be from 0 to {count - 1}, since the model has {count} "
                f"asset(s); got {asset}"
            )
    dates = np.concatenate([request.date.ravel() for request in calendar.requests])
    for date in dates[~((dates >= 0) & (dates < np.inf))]:
        raise ValueError(f"{name}'s dates must be finite and ≥ 0; got {date:g}")
    return prepared, calendar


def entries_of(model: Model, product: Priceable) -> list[Entry]:
    entries = (entry_of(one, model) for item in items_of(product) for one in holdings(item))
    return list(bounded_schedules(entries))


class Terms(NamedTuple):
    """A book's numbers: each stack's product, and if there are portfolios, each row's weight."""

    stacks: list[Product]
    weights: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Book:
    """The rest of a book. Its rows are the stacks' products, one stack after another.

    Attributes:
        owners: With portfolios in a list, the item that each row is added to.
        places: For a list, each value's row or, with portfolios, its item. Spare values repeat one.
        certain: For each value, whether it sees nothing after today.
    """

    calendars: list[Calendar]
    owners: Any
    places: Any
    certain: Any

    @staticmethod
    def of(
        product: Priceable, entries: Sequence[Entry], size: Callable[[int], int] = int
    ) -> tuple[Terms, "Book"]:
        """``entries`` has one for each holding. ``size`` rounds the lengths of stacks and lists."""
        items, members = items_of(product), dict[Hashable, list[int]]()
        for i, entry in enumerate(entries):
            members.setdefault(likeness(entry) if len(entries) > 1 else None, []).append(i)
        rows = [repeating_last(np.array(group), size(len(group))) for group in members.values()]
        stacks, calendars = zip(*(stacked([entries[i] for i in r]) for r in rows), strict=True)

        order = np.concatenate(rows)
        first = np.unique(order, return_index=True)[1]
        owners = np.repeat(range(len(items)), [len(list(holdings(x))) for x in items])[order]
        certain = np.bincount(owners, np.concatenate(list(map(_sees_later, calendars)))) == 0
        weights, places = None, first
        if any(isinstance(item, Portfolio) for item in items):
            each = [holding_weights(item) for item in items]
            real = np.isin(np.arange(len(order)), first)
            weights, places = (
                numpy_for(*each).concatenate(each)[order] * real,
                np.arange(len(items)),
            )
        terms = Terms(list(stacks), weights)
        if not isinstance(product, Sequence):
            return terms, Book(list(calendars), None, None, certain)
        places, certain = (repeating_last(x, size(len(items))) for x in (places, certain))
        added = None if weights is None else owners.astype(np.uint32)
        return terms, Book(list(calendars), added, places.astype(np.uint32), certain)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.places is None else (len(self.places),)

    def stacks(self, terms: Terms, model: Model, estimator: Estimator) -> list[Stack]:
        return [
            Stack(product, calendar.for_run(type(product).__name__, model, estimator), estimator)
            for product, calendar in zip(terms.stacks, self.calendars, strict=True)
        ]

    def doubts(self) -> Array | int:
        """For each value, the ``Doubt`` bits that its products have declared."""
        if all(calendar.doubts is None for calendar in self.calendars):
            return 0
        rows = [
            jnp.zeros(len(c.payments.date), np.uint32) if c.doubts is None else c.doubts
            for c in self.calendars
        ]
        places = np.arange(31, dtype=np.int32)[None]
        bits = (jnp.concatenate(rows).astype(np.int32)[:, None] >> places) & 1
        summed = self.owners is not None or self.places is None
        found = self.totals(1.0 * bits, jnp.ones(()) if summed else None) > 0
        return (found << places).sum(1, dtype=np.int32)

    def totals(self, rows: Array, weights: Array | None) -> Array:
        """From the rows' values to the items'."""
        if weights is not None:
            rows *= weights
            if self.owners is None:
                return rows.sum(0, keepdims=True)
            rows = jax.ops.segment_sum(rows, self.owners, len(self.places))
        if self.places is None:
            return rows
        return take_rows(rows, self.places.astype(np.int32))


def _sees_later(calendar: Calendar) -> np.ndarray:
    *seen, payments = calendar.requests
    late = np.zeros(len(payments.date), bool)
    for request in seen:
        late |= request.date.any(tuple(range(1, request.date.ndim)))
    return late


def requests_of(calendars: Sequence[Calendar]) -> list[Observable]:
    return [request for calendar in calendars for request in calendar.requests]
