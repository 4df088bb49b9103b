"""Any products, as seen from some dates: their later cash flows, and the state that values them.

Like products are stacked, as in a book. Those whose past does not matter are pooled, and share one
regression for each asset. Each of the others has its own.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import after_events, running_sum
from diffmc.core.checked import Rule, broken_rules
from diffmc.core.dates import without_schedule
from diffmc.core.doubts import Doubt
from diffmc.core.grid import preceding
from diffmc.core.inputs import hosted
from diffmc.core.limits import MAX_COMPILED_TABLE, bounded_schedules, check_table
from diffmc.core.methods import holds_users_class
from diffmc.core.model import Model
from diffmc.core.modules import made
from diffmc.core.observables import (
    Conditional,
    JointPassage,
    JointSurvival,
    Observable,
    Passage,
    Survival,
)
from diffmc.core.product import Exercised, Product
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.plan.book import entry_of
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.stack import cashflows_of, is_observable, likeness, stacked
from diffmc.exercise.future import inferred
from diffmc.exercise.future.markets import market_of, market_state, requests_in
from diffmc.exercise.right import smoothness
from diffmc.products.portfolio import Portfolio, holdings
from diffmc.sampling.random import Key

_DRAWN: dict[type, type[Survival]] = {Survival: Passage, JointSurvival: JointPassage}


class Lot(NamedTuple):
    """What a stack must see. Every array has a first axis over its products.

    Attributes:
        wanted: What its memory needs; None if it is pooled.
        owed: For each payment, how many of the dates it comes after.
        unfixed: If pooled, on how many its amount is still unknown; None if it never waits.
    """

    observe: Any
    wanted: Any
    owed: Any
    unfixed: Any


class Seen(NamedTuple):
    """A lot for each stack, and for each market the observables that make the model's state."""

    lots: list[Lot]
    markets: list[list[Any]]


class Block(NamedTuple):
    """The states of like regressions, as in a ``Memory``."""

    state: Float[Array, "regressions dates state"]
    alive: Float[Array, "regressions dates"] | None
    switch: Float[Array, "regressions dates"] | None


def inner_policies(contract: Discounted, product: Product | Portfolio, key: Key) -> tuple[Any, ...]:
    """For the holdings that have exercise of their own."""
    options = tuple(one for one in holdings(product) if isinstance(one, Exercised))
    return with_policies(contract.of(options), key).policies if options else ()


def with_inner(product: Product | Portfolio, policies: Sequence[Any] | None) -> list[Product]:
    """Its holdings, with those policies if there are any."""
    left = iter(policies or ())
    return [
        one._with_policy(next(left, one.policy)) if isinstance(one, Exercised) else one
        for one in holdings(product)
    ]


def _as_it_happens(name: str, entry: Any) -> Any:
    """A choice that depends on the path cannot go with a mean over other paths."""
    if type(entry) in _DRAWN:
        return made(_DRAWN[type(entry)], **vars(entry))
    if isinstance(entry, Conditional) and entry.need == "needed":
        raise TypeError(f"{name} takes the law of a move, so a path has no future value for it")
    return None if isinstance(entry, Conditional) else entry


def _fixings(requests: list[Observable], payments: np.ndarray) -> np.ndarray:
    """When each payment's amount is known."""
    if len(requests) == 1 and requests[0].date.shape == payments.shape:
        return requests[0].date
    return np.full(payments.shape, max((r.date.max(initial=0) for r in requests), default=0.0))


class Holdings(eqx.Module):
    """Stacks of products, and their weights.

    Attributes:
        markets: Each stack's place among a ``Seen``'s.
        unearned: Whether a value is of what has yet to be earned, and not of all that is unpaid.
    """

    stacks: tuple[Product, ...]
    weights: tuple[Array, ...]
    markets: tuple[int, ...] = eqx.field(static=True)
    unearned: bool = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model, products: Sequence[Product], weights: Any, seen: Any, after: Any | None = None
    ) -> tuple["Holdings", Seen, np.ndarray]:
        """For values on the dates ``seen``: of what is unpaid, or is earned only ``after`` others.

        Also what is to be observed, and the dates of all the payments.
        """
        groups: dict[tuple[Hashable, Hashable], list[Any]] = {}
        markets: dict[Hashable, list[Observable]] = {}
        check_table((len(seen), "dates"), (len(products), "products"))
        prepared = list(bounded_schedules(entry_of(product, model) for product in products))
        paid = sum(calendar.payments.date.size for _, calendar in prepared)
        check_table((len(seen), "dates"), (paid, "payments"), MAX_COMPILED_TABLE)
        for i, product in enumerate(products):
            (own, calendar), name = prepared[i], type(product).__name__
            observe = jax.tree.map(
                lambda x, name=name: _as_it_happens(name, x),
                calendar.observe,
                is_leaf=is_observable,
            )
            payments, requests = calendar.payments.date, requests_in(observe)
            if inferred.applies(product):
                wanted = inferred.to_remember(product, model, observe, seen)
            else:
                wanted = product._to_remember(model, seen)
            counted = (seen, payments) if after is None else (after, payments - product._lag)
            owed = preceding(*counted).ravel()
            unfixed = np.minimum(preceding(seen, _fixings(requests, payments)).ravel(), owed)
            entry: Any = own, Lot(observe, wanted, owed, unfixed)
            market = market_of(model, requests)
            markets.setdefault(market, []).extend([*requests, calendar.payments])
            groups.setdefault((likeness(entry), market), []).append((entry, i, payments.ravel()))

        stacks, lots, held, dates = (list[Any]() for _ in range(4))
        for members in groups.values():
            entries, places, each = zip(*members, strict=True)
            stack, lot = cast(tuple[Product, Lot], stacked(entries))
            stacks.append(stack if holds_users_class(stack) else without_schedule(stack))
            waits = lot.wanted is None and (lot.unfixed < lot.owed).any()
            lots.append(lot if waits else lot._replace(unfixed=None))
            held.append(hosted(weights)[np.array(places)])
            dates += each
        order = tuple(list(markets).index(market) for _, market in groups)
        states = [market_state(model, *market, seen) for market in markets.items()]
        return (
            Holdings(tuple(stacks), tuple(held), order, after is not None),
            Seen(lots, states),
            np.concatenate(dates),
        )

    @property
    def smoothness(self) -> int | None:
        return smoothness(self.stacks)

    def rules(self) -> Iterator[Rule]:
        for stack, weights in zip(self.stacks, self.weights, strict=True):
            flags = jax.vmap(broken_rules, axis_size=len(weights))(stack)
            for doubt in Doubt.INVALID_INPUT, Doubt.IMPLAUSIBLE_INPUT:
                holds, advisory = flags & doubt.value == 0, doubt is Doubt.IMPLAUSIBLE_INPUT
                yield Rule("product", flags, holds, "within its own rules", advisory)

    def amounts(self, seen: Seen) -> list[Float[Array, "products payments"]]:
        """On one path: each stack's weighted cash flows."""

        def one(product: Product, weight: Array, lot: Lot) -> Array:
            amounts = jnp.ravel(jnp.asarray(cashflows_of(product, lot.observe), float))
            if amounts.shape != lot.owed.shape:
                raise ValueError(
                    f"{type(product).__name__}.cashflows must return an amount for each of its "
                    f"{lot.owed.size} payment date(s); got {amounts.size}"
                )
            return weight * amounts

        return list(map(jax.vmap(one), self.stacks, self.weights, seen.lots))

    def _groups(self, seen: Seen) -> list[list[int]]:
        """The stacks in each block."""
        groups: dict[Hashable, list[int]] = {}
        for i, (lot, market) in enumerate(zip(seen.lots, self.markets, strict=True)):
            groups.setdefault((market, None if lot.wanted is None else i), []).append(i)
        return list(groups.values())

    def blocks(self, seen: Seen, amounts: list[Array]) -> list[Block]:
        def block(group: list[int]) -> Block:
            first, market = seen.lots[group[0]], seen.markets[self.markets[group[0]]]

            def one(product: Product, lot: Lot) -> Block:
                if isinstance(lot.wanted, inferred.Wanted):
                    own = inferred.memory(product, lot.observe, lot.wanted, lot.owed)
                else:
                    own = product._memory(lot.observe, lot.wanted)
                state = jnp.column_stack([*own.leading, *market, *own.trailing])
                ended = self.unearned and own.standing is not None
                return Block(state, own.standing if ended else own.alive, own.switch)

            if first.wanted is not None:
                return jax.vmap(one)(self.stacks[group[0]], first)
            count, lots = len(market[0]), [(seen.lots[i], amounts[i]) for i in group]
            due = [_due(lot, x, count).sum(0) for lot, x in lots if lot.unfixed is not None]
            return Block(jnp.column_stack([*market, *[sum(due)] * bool(due)])[None], None, None)

        return list(map(block, self._groups(seen)))

    def remaining(
        self, seen: Seen, amounts: list[Array], deflators: Array
    ) -> list[Float[Array, "regressions dates"]]:
        """For each block, the deflated cash flows that come after each date."""
        parts = jnp.split(deflators, np.cumsum([x.size for x in amounts])[:-1])
        count = len(seen.markets[0][0])

        def later(i: int) -> Array:
            flows = amounts[i] * parts[i].reshape(amounts[i].shape)
            return _summed(np.arange(count)[:, None] < seen.lots[i].owed[:, None], flows)

        return [
            later(group[0])
            if seen.lots[group[0]].wanted is not None
            else sum(later(i).sum(0, keepdims=True) for i in group)  # type: ignore[misc]
            for group in self._groups(seen)
        ]

    def weighted(self, seen: Seen, amounts: list[Array], weights: Array) -> Array:
        """Each cash flow, times the sum of the weights of the dates that it comes after."""
        sums, pairs = running_sum(weights), zip(seen.lots, amounts, strict=True)
        return jnp.concatenate([(x * after_events(0, sums, lot.owed)).ravel() for lot, x in pairs])


def _due(lot: Lot, amounts: Array, count: int) -> Array:
    """On each date, what is known and has yet to be paid."""
    dates = np.arange(count)[:, None]
    return _summed((dates >= lot.unfixed[:, None]) & (dates < lot.owed[:, None]), amounts)


def _summed(counts: Array, amounts: Array) -> Array:
    return jnp.einsum("hdm,hm->hd", 1.0 * counts, amounts, precision="highest")
