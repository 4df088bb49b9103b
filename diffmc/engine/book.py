"""Products as the engine evaluates them: like ones stacked, each discounted once, then summed."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import over_paths, take_rows, with_paths
from diffmc.core.checked import broken_rules
from diffmc.core.doubts import Doubt, flag
from diffmc.core.inputs import check_type
from diffmc.core.laws import Law
from diffmc.core.model import Model, check_one_asset, check_serves
from diffmc.core.observables import Conditional, Deflator, Observable
from diffmc.core.product import Product, Schedule
from diffmc.engine.kernel import Estimator
from diffmc.engine.sites import Mode, widths_from, with_sites
from diffmc.products.portfolio import Portfolio, holding_weights, holdings

Priceable = Product | Portfolio | Sequence[Product | Portfolio]


def _is_observable(node: Any) -> bool:
    return isinstance(node, Observable)


def _stack(*leaves: Any) -> Any:
    return (jnp if any(isinstance(leaf, Array) for leaf in leaves) else np).stack(leaves)


def _form(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def _likeness(product: Product, schedule: Schedule) -> Hashable:
    """Products with equal likeness have one ``cashflows`` function, and arrays of one shape."""
    fields = tuple(
        getattr(product, f.name) if f.metadata.get("static") else _form(getattr(product, f.name))
        for f in dataclasses.fields(product)
        if not f.metadata.get("schedule")
    )
    return type(product), fields, _form(schedule.observe), np.shape(schedule.payments)


def _schedule(product: Product, model: Model, estimator: Estimator) -> Schedule:
    """The product's own, without the laws that it can do without and the run has no use for."""
    name = type(product).__name__
    if product.one_asset:
        check_one_asset(model, name)
    schedule = product.schedule(model)
    check_type(f"{name}.schedule", schedule, Schedule, "a Schedule")

    def kept(entry: Any) -> Any:
        if not isinstance(entry, Conditional):
            return entry
        if entry.need == "needed" and estimator.scores:
            raise ValueError(f"{name} takes the law of a move, which the likelihood ratio fixes")
        if entry.need == "optional":
            useful = estimator.condition != "never" and isinstance(entry, model.observables)
            return entry if useful and not estimator.scores else None
        return (
            None if entry.need == "wanted" and (estimator.scores or estimator.searching) else entry
        )

    return schedule._replace(observe=jax.tree.map(kept, schedule.observe, is_leaf=_is_observable))


class _Group:
    """Like products, with a first axis over them in every term and observable."""

    def __init__(
        self, products: Sequence[Product], schedules: Sequence[Schedule], estimator: Estimator
    ) -> None:
        self.name, self.estimator = type(products[0]).__name__, estimator
        smooth = products[0].continuous_derivatives
        self.needs_widths = estimator.order > (0 if smooth is None else smooth + 1)
        columns = zip(*map(jax.tree.leaves, products), strict=True)
        self.terms = jax.tree.unflatten(
            jax.tree.structure(products[0]), [_stack(*c) for c in columns]
        )
        stacked = jax.tree.map(_stack, *(schedule.observe for schedule in schedules))
        self.entries, self.structure = jax.tree.flatten(stacked, is_leaf=_is_observable)
        payments = np.stack([np.asarray(schedule.payments, float) for schedule in schedules])
        self.requests = [*filter(_is_observable, self.entries), Deflator(payments)]
        for request in self.requests:
            for date in request.date[~(np.isfinite(request.date) & (request.date >= 0))]:
                raise ValueError(f"{self.name}'s dates must be finite and ≥ 0; got {date:g}")

    def broken_rules(self) -> Array:
        each = jax.vmap(broken_rules, axis_size=len(self.requests[-1].date))(self.terms)
        return jnp.bitwise_or.reduce(each)

    def is_known_today(self) -> np.ndarray:
        """For each product, whether it sees nothing after today."""
        count = len(self.requests[-1].date)
        late = [r.date.reshape(count, r.date.size // count).any(1) for r in self.requests[:-1]]
        return ~np.any([np.zeros(count, bool), *late], axis=0)

    def _shown(self, entry: Any, observations: Iterator[Any]) -> Any:
        if not _is_observable(entry):
            return jnp.asarray(entry)[..., None]
        observed = next(observations)
        if observed is None and entry.need != "optional":
            raise TypeError(f"{self.name} needs {entry._description}, which this model lacks")
        if isinstance(observed, Law) and self.estimator.condition == "values":
            return dataclasses.replace(observed, values=True)
        return observed

    def amounts(
        self, terms: Any, widths: Any, observations: Iterator[Any], paths: int, mode: Mode
    ) -> tuple[Array, Any, Array]:
        """The cash flows, the arguments of the steps and kinks in them, and their deflators."""
        shown = [self._shown(entry, observations) for entry in self.entries]
        deflators = next(observations)

        def cashflows(product: Product, shown: list[Any]) -> Array:
            pairs = zip(self.entries, shown, strict=True)
            observed = [entry._finish(x) if _is_observable(entry) else x for entry, x in pairs]
            amounts = product.cashflows(jax.tree.unflatten(self.structure, observed))
            amounts = jnp.asarray(amounts, dtype=float)
            if amounts.size != np.prod(deflators.shape[1:-1]):
                raise ValueError(
                    f"{self.name}.cashflows must return an amount for each payment date, shape "
                    f"{deflators.shape[1:-1]}; got shape {amounts.shape}"
                )
            return amounts.reshape(deflators.shape[1:-1])

        def one_path(widths: Any, *arguments: Any) -> tuple[Array, Any]:
            return with_sites(cashflows, widths, mode, *arguments)

        each = jax.vmap(lambda *one: over_paths(one_path, paths, *one), axis_size=len(deflators))
        return *each(widths, terms, shown), deflators

    def values(self, terms: Any, widths: Any, observations: Iterator[Any], paths: int) -> Array:
        amounts, _, deflators = self.amounts(
            terms, widths, observations, paths, self.estimator.mode
        )
        # XLA makes a comparison times NaN zero, which would hide a failed path.
        discounted = jnp.where(jnp.isnan(deflators), jnp.nan, amounts * deflators)
        return discounted.sum(tuple(range(1, deflators.ndim - 1)))


class Book:
    """One product, a portfolio, or a list of either, set against a model's calendar.

    Attributes:
        shape: Of the result: ``()``, or one entry for each item of a list.
        requests: What the model must show.
        terms: The contract terms, weights and smoothing widths, as ``values`` wants them back.
    """

    def __init__(self, model: Model, product: Priceable, estimator: Estimator) -> None:
        items = product if isinstance(product, Sequence) else [product]
        self.shape = (len(items),) if isinstance(product, Sequence) else ()
        held = [(item, one) for item, entry in enumerate(items) for one in holdings(entry)]
        schedules = [_schedule(one, model, estimator) for _, one in held]
        members: dict[Hashable, list[int]] = {}
        for i, schedule in enumerate(schedules):
            members.setdefault(_likeness(held[i][1], schedule), []).append(i)
        self._groups = [
            _Group([held[i][1] for i in group], [schedules[i] for i in group], estimator)
            for group in members.values()
        ]
        for group in self._groups:
            for request in group.requests:
                check_serves(model, request, group.name)
        self.requests = [request for group in self._groups for request in group.requests]

        order = np.concatenate(list(members.values()))
        self._item = np.array([item for item, _ in held])[order]
        weights = None
        if any(isinstance(item, Portfolio) for item in items):
            weights = take_rows(jnp.concatenate([holding_weights(item) for item in items]), order)
        self.terms = [group.terms for group in self._groups], weights, [None] * len(self._groups)
        self.needs_widths = any(group.needs_widths for group in self._groups)

    def with_widths(self, observations: Sequence[Any], paths: int) -> Any:
        """The terms, with the widths that a pilot's observations suggest."""
        remaining, widths = iter(observations), []
        for group in self._groups:
            terms = with_paths(jax.lax.stop_gradient(group.terms))
            seen = group.amounts(terms, None, remaining, paths, "exact")[1]
            widths.append(widths_from(seen, group.estimator.paths) if group.needs_widths else None)
        return *self.terms[:2], widths

    def broken_rules(self) -> Array:
        flags = [group.broken_rules() for group in self._groups]
        if self.terms[1] is not None:
            flags.append(flag(Doubt.INVALID_INPUT, ~jnp.isfinite(self.terms[1]).all()))
        return jnp.bitwise_or.reduce(jnp.stack(flags))

    def is_known_today(self) -> np.ndarray:
        known = np.concatenate([group.is_known_today() for group in self._groups])
        return np.bincount(self._item, ~known) == 0

    def values(
        self, terms: Any, observations: Sequence[Array], paths: int
    ) -> Float[Array, "outputs paths"]:
        (products, weights, widths), remaining = terms, iter(observations)
        parts = zip(self._groups, products, widths, strict=True)
        each = jnp.concatenate([group.values(t, w, remaining, paths) for group, t, w in parts])
        if weights is not None:
            each *= weights
        outputs = int(self._item.max()) + 1
        if outputs == len(each):
            return take_rows(each, np.argsort(self._item))
        if outputs == 1:
            return each.sum(0, keepdims=True)
        return jax.ops.segment_sum(each, self._item, outputs)
