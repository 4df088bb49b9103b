"""Whether a list loses more by stepping through every date than it gains by sharing its paths."""

from typing import Any

from diffmc.core.observables import Interval
from diffmc.engine.plan.book import entries_of, items_of, requests_of
from diffmc.engine.plan.planned import Planned

_FEW = 8  # items, or stacks of like products, each of which is compiled
_FEW_BRIDGES = 1024  # on a path: one for each step and each product that watches between steps


def are_unrelated(contract: Any, planned: Any) -> bool:
    """Whether a list's plan is costly, and has four times the steps of its mean item."""
    if not isinstance(planned, Planned) or planned.grid is None:
        return False
    if len(items_of(contract.product)) <= _FEW:
        return False
    calendars, shared = planned.book.calendars, len(planned.grid["lengths"])
    watchers = sum(r.date.size for r in requests_of(calendars) if isinstance(r, Interval))
    if len(calendars) <= _FEW and watchers * shared <= _FEW_BRIDGES:
        return False

    def steps(product: Any) -> int:
        requests = requests_of([calendar for _, calendar in entries_of(contract.model, product)])
        return int(contract.model._grid(requests, contract.stepping).steps)

    items = contract.items
    return 4 * sum(map(steps, items)) < steps(items) * len(items)
