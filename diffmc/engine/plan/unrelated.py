"""Lists that lose more by stepping through every date than they gain by sharing their paths."""

from collections.abc import Hashable, Sequence
from typing import Any

from diffmc.core.observables import Interval
from diffmc.engine.plan.book import entries_of, items_of, requests_of
from diffmc.engine.plan.planned import Planned
from diffmc.products.portfolio import holdings

_FEW = 8  # items, or stacks of like products, each of which is compiled
_FEW_BRIDGES = 1024  # on a path: one for each step and each product that watches between steps
_CHEAP_STEPS, _MOST_PADDING = 32, 4


def _shared(sizes: Sequence[int], kinds: Sequence[Hashable]) -> list[int]:
    """Each raised to a larger one of its kind: padding takes milliseconds, a program seconds."""
    shared, largest = list(sizes), dict[Hashable, int]()
    for i in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
        size = largest.get(kinds[i], sizes[i])
        affordable = size <= max(_CHEAP_STEPS, _MOST_PADDING * sizes[i])
        shared[i] = largest[kinds[i]] = size if affordable else sizes[i]
    return shared


def steps_apart(contract: Any, planned: Any) -> list[int] | None:
    """The steps to make room for in each item's own plan; None if the list is to stay whole.

    It is taken apart if its plan is costly, and has four times the steps of its mean item.
    """
    if not isinstance(planned, Planned) or planned.grid is None:
        return None
    if len(items_of(contract.product)) <= _FEW:
        return None
    calendars, shared = planned.book.calendars, len(planned.grid["lengths"])
    watchers = sum(r.date.size for r in requests_of(calendars) if isinstance(r, Interval))
    if len(calendars) <= _FEW and watchers * shared <= _FEW_BRIDGES:
        return None

    def steps(product: Any) -> int:
        requests = requests_of([calendar for _, calendar in entries_of(contract.model, product)])
        return int(contract.model._grid(requests, contract.stepping).steps)

    items = contract.items
    each = list(map(steps, items))
    if 4 * sum(each) >= steps(items) * len(items):
        return None
    return _shared(each, [tuple(map(type, holdings(item))) for item in items])
