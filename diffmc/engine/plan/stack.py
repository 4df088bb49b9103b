"""Like products as one array, with a first axis over them in every term and observable."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for, with_paths
from diffmc.core.batching import over_paths
from diffmc.core.checked import broken_rules
from diffmc.core.dates import without_schedule
from diffmc.core.functions import holds_users_code
from diffmc.core.internals import checking_indices
from diffmc.core.laws import Law
from diffmc.core.methods import is_users, note
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.observables import (
    Conditional,
    Deflator,
    JointSurvival,
    Likelihood,
    Observable,
    asset_of,
)
from diffmc.core.product import Product
from diffmc.engine.breaks.smoothing import Mode, widths_from, with_sites
from diffmc.engine.kernel import Estimator

_CERTAIN = Likelihood(0.0)


def is_observable(node: Any) -> bool:
    return isinstance(node, Observable)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Calendar:
    """All that the engine knows of a product, or of a stack of them, but for its terms.

    Attributes:
        observe: As in a ``Schedule``.
        payments: The deflators of its cash flows.
        used: Which of its dates are real, if it has been padded.
        watches_today, doubts, discontinuous: As the product says.
        likelihoods: Those in the deflators, if the run centres what they multiply.
    """

    observe: Any
    payments: Deflator
    used: Any
    watches_today: Any
    doubts: Any
    discontinuous: bool | None = dataclasses.field(metadata={"static": True})
    likelihoods: Likelihood | None = None

    @property
    def requests(self) -> list[Observable]:
        entries = jax.tree.leaves(self.observe, is_leaf=is_observable)
        every: list[Any] = [*entries, self.payments, self.likelihoods]
        return [entry for entry in every if is_observable(entry)]

    def for_run(self, name: str, model: Model, estimator: Estimator) -> "Calendar":
        """Without the laws that the product can do without and the run has no use for."""

        def kept(entry: Any) -> Any:
            if not isinstance(entry, Conditional):
                return entry
            if entry.need == "needed":
                if estimator.scores:
                    raise ValueError(
                        f"{name} takes the law of a move, which the likelihood ratio fixes"
                    )
                return entry
            wanted = entry.need == "wanted"
            useful = not estimator.searching if wanted else estimator.condition != "never"
            shown = isinstance(entry, model.observables) and not estimator.scores
            return entry if useful and shown else None

        observe = jax.tree.map(kept, self.observe, is_leaf=is_observable)
        centred = estimator.condition == "derivatives" and Likelihood in model.observables
        wanted = centred and not is_users(model)
        likelihoods = edited(_CERTAIN, date=self.payments.date) if wanted else None
        return dataclasses.replace(self, observe=observe, likelihoods=likelihoods)


Entry = tuple[Product, Calendar]


def likeness(entry: Entry) -> Hashable:
    """Products with equal likeness have one ``cashflows`` function, and arrays of one shape."""
    leaves, structure = jax.tree.flatten((without_schedule(entry[0]), entry[1]))
    return structure, *map(np.shape, leaves)


def stacked(entries: Sequence[Entry]) -> Entry:
    """The first entry lends its static fields."""
    first, structure = jax.tree.flatten(entries[0])
    columns = zip(first, *map(jax.tree.leaves, entries[1:]), strict=True)
    return jax.tree.unflatten(structure, [numpy_for(*column).array(column) for column in columns])


def finished(observe: Any, shown: Sequence[Any]) -> Any:
    """What a product sees on one path, given what the model has shown for each entry."""
    entries, structure = jax.tree.flatten(observe, is_leaf=is_observable)
    pairs = zip(entries, shown, strict=True)
    return jax.tree.unflatten(
        structure, [e._finish(x) if is_observable(e) else x for e, x in pairs]
    )


def cashflows_of(product: Product, observed: Any, *used: Any) -> Array:
    note(cashflows_of, product, observed)
    with checking_indices() if is_users(product) else contextlib.nullcontext():
        return product.cashflows(observed, *used)


def _stated(product: Product) -> Any:
    return broken_rules(product), product.continuous_derivatives


def _broken_rules(product: Product) -> Array:
    note(_stated, product)
    return broken_rules(product)


class Piloted(NamedTuple):
    """What a stack takes from a fixed pilot.

    Attributes:
        widths: For smoothing its steps and kinks.
        baselines: The discounted cash flows' rough means. A likelihood ratio then multiplies only
            the difference from those, which has the same mean derivative and far less noise.
    """

    widths: Any = None
    baselines: Array | None = None


class _Paid(NamedTuple):
    """The cash flows, the arguments of the steps and kinks in them, and what multiplies them."""

    amounts: Array
    arguments: Any
    deflators: Array
    likelihoods: Array | None


class Stack(NamedTuple):
    """Products of one ``likeness``, whose terms are stacked and evaluated as one array."""

    terms: Product
    calendar: Calendar
    estimator: Estimator

    @property
    def needs_widths(self) -> bool:
        smooth = self.terms.continuous_derivatives
        return self.estimator.order > (0 if smooth is None else smooth + 1)

    @property
    def needs_pilot(self) -> bool:
        return self.needs_widths or self.calendar.likelihoods is not None

    def _each(self, fn: Any) -> Any:
        return jax.vmap(fn, axis_size=len(self.calendar.payments.date))

    def broken_rules(self) -> Array:
        return jnp.bitwise_or.reduce(self._each(_broken_rules)(self.terms))

    def sides(self, spots: Array) -> list[Array]:
        """Which side today's spot is on, of each level where a price has a kink."""
        if not (levels := self.terms._levels):
            return []
        requests, watches = self.calendar.requests, self.calendar.watches_today[:, None] > 0
        watched = [r for r in requests if isinstance(r, JointSurvival)] or requests[:1]
        spots = jnp.ravel(spots)[np.array([asset_of(r) or 0 for r in watched])][None]
        return [((spots > x.reshape(len(x), -1)) & watches).ravel() for x in levels]

    def _shown(self, entry: Any, observations: Iterator[Any]) -> Any:
        if not is_observable(entry):
            return jnp.asarray(entry)[..., None]
        observed = next(observations)
        if observed is None and entry.need == "needed":
            name = type(self.terms).__name__
            raise TypeError(f"{name} needs {entry._description}, which this model lacks")
        if isinstance(observed, Law) and self.estimator.condition == "values":
            return edited(observed, values=True)
        return observed

    def _paid(
        self, terms: Any, widths: Any, observations: Iterator[Any], paths: int, mode: Mode
    ) -> _Paid:
        entries = jax.tree.leaves(self.calendar.observe, is_leaf=is_observable)
        shown = [self._shown(entry, observations) for entry in entries]
        used = () if self.calendar.used is None else (with_paths(self.calendar.used),)
        deflators = next(observations)
        likelihoods = None if self.calendar.likelihoods is None else next(observations)

        def cashflows(product: Product, shown: list[Any], used: Any) -> Array:
            amounts = jnp.asarray(
                cashflows_of(product, finished(self.calendar.observe, shown), *used), float
            )
            if amounts.size != np.prod(deflators.shape[1:-1]):
                raise ValueError(
                    f"{type(product).__name__}.cashflows must return an amount for each payment "
                    f"date, shape {deflators.shape[1:-1]}; got shape {amounts.shape}"
                )
            return amounts.reshape(deflators.shape[1:-1])

        def one_path(widths: Any, *arguments: Any) -> tuple[Array, Any]:
            return with_sites(cashflows, widths, mode, *arguments)

        each = self._each(lambda *one: over_paths(one_path, paths, *one))
        amounts, arguments = each(widths, terms, shown, used)
        return _Paid(amounts, arguments, deflators, likelihoods)

    def arguments(self, terms: Any, observations: Iterator[Any], paths: int) -> Any:
        """Those of the steps and kinks in the cash flows."""
        return self._paid(terms, None, observations, paths, "exact").arguments

    def piloted(self, observations: Iterator[Any], paths: int) -> Piloted:
        terms = with_paths(jax.lax.stop_gradient(self.terms))
        amounts, seen, deflators, likelihoods = self._paid(
            terms, None, observations, paths, "exact"
        )
        widths = widths_from(seen, self.estimator.paths) if self.needs_widths else None
        if widths is not None and self.estimator.far:
            widths = jax.tree.map(lambda w, x: w * (x < 0).any(-1) * (x > 0).any(-1), widths, seen)
        if likelihoods is None:
            return Piloted(widths)
        means = jax.lax.stop_gradient(amounts * deflators).mean(-1)
        return Piloted(widths, jnp.where(jnp.isfinite(means), means, 0))

    def values(self, terms: Any, pilot: Piloted, observations: Iterator[Any], paths: int) -> Array:
        mode = self.estimator.mode
        if mode == "nested" and not holds_users_code(self.terms):
            mode = "rounded"  # no built-in product has a kink on another's plateau
        amounts, _, deflators, ratios = self._paid(terms, pilot.widths, observations, paths, mode)
        # XLA makes a comparison times NaN zero, which would hide a failed path.
        discounted = jnp.where(jnp.isnan(deflators), jnp.nan, amounts * deflators)
        if ratios is not None and pilot.baselines is not None:
            discounted -= pilot.baselines * (ratios - 1)
        if self.terms._is_a_profile:
            return discounted[0]
        return discounted.sum(tuple(range(1, deflators.ndim - 1)))
