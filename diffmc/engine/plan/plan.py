"""The first step of a call: on the host, from dates to arrays of rounded sizes.

A program is picked by the shapes of what it is given. So a contract's dates are taken out of it,
turned into a grid and calendars, and padded. A new date then needs a new program only where it
changes a rounded size.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from diffmc.core.checked import blaming_edits
from diffmc.core.dates import has_schedule_fields, node_times, with_node_times, without_schedule
from diffmc.core.functions import with_closures_hidden
from diffmc.core.grid import PaddedGrid, TimeGrid
from diffmc.core.internals import is_transformed
from diffmc.core.methods import holds_users_class, is_users
from diffmc.core.model import Plannable
from diffmc.core.modules import made
from diffmc.core.padding import Padding, repeating_last, rounded_up
from diffmc.core.product import Product
from diffmc.engine.kernel import Integrand
from diffmc.engine.plan.book import Book, Priceable, entries_of, items_of, requests_of
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.planned import Planned
from diffmc.engine.plan.stack import Entry
from diffmc.products.portfolio import Portfolio, holdings
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler

# Longer paths are not padded, lest that take them past a limit on size.
_MOST_STEPS, _MOST_NUMBERS = 2**13, 2**17
_CHEAP_DATES = 64
_PLAIN = Plain()
_CLOSEST_IN_FLOAT32 = 2.0**-20  # a step's length over its end, below which the ends may merge


class Plan(NamedTuple):
    """What the programs are given, and how to find the user's values among their results.

    Attributes:
        values: How many of a list's values are real; None if all are.
        risks: With derivatives in the terms, where each of the user's is among the programs'.
    """

    integrand: Integrand
    sampler: Any
    values: int | None = None
    risks: np.ndarray | None = None

    def trimmed(self, tree: Any, *, risks: bool = False) -> Any:
        """Results without their padding. NumPy does it, since JAX would compile for each length."""
        places = self.risks if risks else None
        if self.values is None and places is None:
            return tree
        rows = ... if self.values is None else slice(self.values)
        tree = jax.tree.map(lambda x: np.asarray(x)[rows], tree)
        return jax.device_put(
            tree if places is None else jax.tree.map(lambda x: x[..., places], tree)
        )

    def padded(self, values: Any) -> Any:
        """The reverse, for arrays with an entry for each value."""
        if self.values is None:
            return values
        size = rounded_up(self.values)
        return jax.tree.map(lambda x: repeating_last(np.asarray(x), size), values)

    def padded_fields(self, fields: np.ndarray | None) -> np.ndarray | None:
        """From a number for each of the user's derivatives to one for each of the programs'."""
        if fields is None or self.risks is None:
            return fields
        spread = np.zeros(sum(map(np.size, _parameters(self.integrand))), int)
        spread[self.risks] = fields
        return spread


def _parameters(contract: Any) -> list[Any]:
    return jax.tree.leaves(with_closures_hidden((contract.model, contract.product)))


def _hides_dates(product: Product) -> bool:
    """Whether none but its ``schedule`` reads them. A user's subclass of a built-in one may."""
    if not is_users(product):
        return not holds_users_class(product)
    own = [kind for kind in type(product).__mro__ if kind.__module__.startswith("diffmc.")]
    built_in = own[0] is not Product
    return has_schedule_fields(product) and not built_in


def _fields(part: Any) -> Any:
    """A model's, with those of any inner model that takes dates as data."""
    if not isinstance(part, Plannable) or part._reads_dates:
        return part
    return jax.tree.map(_fields, vars(part), is_leaf=lambda x: isinstance(x, Plannable))


def _takes_dates_as_data(contract: Integrand, sampler: Sampler | Recipe, terms: bool) -> bool:
    """Users' classes may do NumPy on their dates, and a user's own ``jit`` sees constants."""
    if not isinstance(contract, Discounted) or not isinstance(contract.model, Plannable):
        return False
    if is_transformed() or (
        terms and (contract.policies or not _terms_stay_apart(contract.product))
    ):
        return False
    if not holds_users_class((contract, sampler)):
        return True
    if contract.model._reads_dates or holds_users_class((_fields(contract.model), sampler)):
        return False
    # A user's schedule may pass on some function of the terms, which must then be traced.
    return not holds_users_class(contract.product) or (
        not terms and all(map(_hides_dates, contract._holdings))
    )


def _fits(grid: TimeGrid, model: Plannable) -> bool:
    if grid.steps > min(_MOST_STEPS, _MOST_NUMBERS // (model.assets or 1)):
        return False
    return jax.config.values["jax_enable_x64"] or bool(
        np.all(grid.dt > _CLOSEST_IN_FLOAT32 * grid.times[1:])
    )


def _with_the_steps(steps: int, count: int) -> int:
    """A lone product's dates take the steps' size where that wastes little.

    As time passes, the two sizes then change on the same day.
    """
    return steps if 0 < count <= steps <= max(_CHEAP_DATES, 4 * count) else rounded_up(count)


def _padded(entry: Entry, model: Plannable, padding: Padding) -> Entry:
    (product, calendar), (longer, used) = entry, entry[0]._padded(padding)
    if product._is_a_strip:
        _, used = padding.dates(tuple(calendar.payments.date))
        rows = np.maximum(np.cumsum(used, dtype=int) - 1, 0)
        observe, deflators = jax.tree.map(lambda x: x[rows], (calendar.observe, calendar.payments))
        calendar = dataclasses.replace(calendar, observe=observe, payments=deflators, used=used)
    elif longer is not product:
        observe, payments = longer.schedule(model)
        deflators = jax.tree.map(lambda _: np.asarray(payments, float), calendar.payments)
        calendar = dataclasses.replace(calendar, observe=observe, payments=deflators, used=used)
    return without_schedule(longer), calendar


def _places(model: Plannable, product: Priceable, book: Any) -> np.ndarray:
    """Number the user's parameters, put the numbers through the plan, and see where they land."""
    leaves, structure = jax.tree.flatten(with_closures_hidden((model, product)))
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    parts = np.split(np.arange(2.0, 2 + ends[-1]), ends[:-1])  # spare terms may be 0 or 1
    numbered = jax.tree.unflatten(structure, map(np.reshape, parts, map(np.shape, leaves)))
    landed = jax.tree.leaves((numbered[0], book(numbered[1])[0]))
    starts = np.cumsum([0, *map(np.size, landed)])
    found = [
        np.arange(a, a + x.size).reshape(x.shape) for a, x in zip(starts, landed, strict=False)
    ]
    # The first place of each number must be the real one. Padding puts copies before it along a
    # product's dates, so that axis is reversed, and after it along a stack.
    numbers, places = (
        np.concatenate([(x[..., ::-1] if x.ndim > 1 else x).ravel() for x in arrays])
        for arrays in (landed, found)
    )
    distinct, first = np.unique(numbers, return_index=True)
    return places[first[distinct >= 2]]


def _terms_stay_apart(product: Priceable) -> bool:
    """Not if nested weights are multiplied, or if a stack would mix terms with closures."""
    portfolios = [item for item in items_of(product) if isinstance(item, Portfolio)]
    nested = any(isinstance(part, Portfolio) for item in portfolios for part in item.products)
    own, every = (jax.tree.leaves(x) for x in (with_closures_hidden(product), product))
    return not nested and len(own) == len(every)


def _plan(
    contract: Discounted, sampler: Sampler | Recipe, terms: bool, room: int, parts: int
) -> Plan:
    model, product, stepping = cast(Plannable, contract.model), contract.whole, contract.stepping
    entries = entries_of(model, product)
    requests = requests_of([calendar for _, calendar in entries])
    grid = model._grid(requests, stepping._replace(parts=1))
    grid = grid if stepping.parts == parts else grid._cut(stepping.parts // parts)
    fine = grid if parts == 1 else grid._cut(parts)
    alone = len(entries) == 1
    sizes = [r.date.size for r in requests if alone and not entries[0][0]._holds_stacks]
    least = max([room, *sizes])
    steps = model._padded_steps(grid, requests, least)
    if steps is None or not _fits(fine, model):
        return Plan(contract, sampler)

    size = functools.partial(_with_the_steps, steps) if alone else rounded_up
    # A fit weighs every value of a list, so it gets no spare ones.
    longer, rounded = None, int if isinstance(sampler, Recipe) else rounded_up
    if isinstance(sampler, Sampler):
        longer = sampler._padded(fine.times, steps * parts)
    pad = functools.partial(_padded, model=model, padding=Padding(size, terms))

    def book(product: Priceable) -> tuple[Any, Book]:
        """Of the same product with other numbers."""
        held = (one for item in items_of(product) for one in holdings(item))
        pairs = zip(held, (calendar for _, calendar in entries), strict=True)
        return Book.of(product, list(map(pad, pairs)), rounded)

    # The grid already reflects `max_step`. Only whether it was given is kept, so that its value
    # causes no compilation.
    stepping = stepping._replace(max_step=stepping.max_step and math.inf, parts=parts)
    arrays, nodes = (
        PaddedGrid.arrays(grid, steps if longer else None),
        node_times(model, grid.times[-1]),
    )
    numbers, rest = Book.of(product, list(map(pad, entries)), rounded)
    arrays["places"] = model._located(requests_of(rest.calendars), grid, len(arrays["lengths"]))
    parameters = {"model": with_node_times(model, {}), "product": numbers}
    planned = made(Planned, **parameters, book=rest, stepping=stepping, grid=arrays, nodes=nodes)
    count = len(items_of(product))
    values = None if planned.book.shape in ((), (count,)) else count
    return Plan(
        planned, longer or sampler, values, _places(model, product, book) if terms else None
    )


def plan(
    contract: Any,
    sampler: Sampler | Recipe = _PLAIN,
    *,
    terms: bool = False,
    room: int = 0,
    parts: int = 1,
) -> Plan:
    """What cannot take its dates as data is left as it is, and compiles for each set of them.

    ``terms`` says whether derivatives will be taken in the product's numbers. The steps are
    padded to at least ``room``, and the program cuts each into ``parts``. Any further parts that
    the contract asks for are cut here, so that they do not pick the program.
    """
    if not _takes_dates_as_data(contract, sampler, terms):
        return Plan(contract, sampler)
    with blaming_edits(contract):
        return _plan(contract._traced(), sampler, terms, room, parts)
