"""The state of a user's product, inferred from its cash flows.

On a date, the path is frozen: whatever is still to be observed is replaced by its present level.
The cash flows that this leaves depend on the past just as the real ones do. Their mean over a few
rising and falling scenarios is a rough value, which a regression then refines.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.limits import check_table
from diffmc.core.methods import is_users, note
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.observables import Forward, Interval, LogSpot, Observable, Spot
from diffmc.core.product import Memory, Product
from diffmc.core.rate_observables import Compounded, Fixing
from diffmc.engine.plan.stack import cashflows_of, is_observable
from diffmc.exercise.future.markets import rate_dates, requests_in
from diffmc.products.payoff import Payoff

_SCENARIOS, _CHANCES = np.array([[-2.0, -0.9, 0.0, 0.9, 2.0], [0.08, 0.27, 0.3, 0.27, 0.08]])
_SPOT_VOL, _RATE_VOL = 0.25, 0.01


class Frozen(NamedTuple):
    """For one observable. Every array has a first axis over the dates.

    Attributes:
        known: 1 for each of its entries that has been observed.
        now: What stands in for the others. For an interval it is all of it, cut short.
        scaled, shifted: A scenario's move of one deviation: in the logarithm, and in the level.
    """

    known: Any
    now: Any
    scaled: Any = None
    shifted: Any = None


class Wanted(NamedTuple):
    """The product's own tree of observables, with a ``Frozen`` for each, and None for the rest."""

    tree: Any
    dates: Any  # their numbers


def applies(product: Product) -> bool:
    return is_users(product) or isinstance(product, Payoff)


def _frozen(model: Model, request: Observable, dates: np.ndarray) -> Frozen:
    column = dates.reshape(-1, *[1] * request.date.ndim)
    if isinstance(request, Interval):
        ends = np.minimum(request.date, column)
        return Frozen(None, edited(request, date=ends, start=np.minimum(request.start, ends)))
    known = 1.0 * (request.date <= column + 1e-10)
    deviations = np.sqrt(np.maximum(request.date - column, 0))
    if isinstance(request, Forward | Fixing | Compounded):
        return Frozen(known, Forward(rate_dates(model, dates)), None, _RATE_VOL * deviations)
    if len(jax.tree.leaves(request)) > 1:  # such as a bond, whose level the model's state has
        return Frozen(known, np.ones(len(dates)))
    now, moves = edited(request, date=dates), _SPOT_VOL * deviations
    return Frozen(
        known,
        now,
        moves if isinstance(request, Spot) else None,
        *[moves] * isinstance(request, LogSpot),
    )


def to_remember(product: Product, model: Model, observe: Any, dates: np.ndarray) -> Wanted | None:
    """None if it sees one asset on one date, and so has no past."""
    requests = requests_in(observe)
    seen = np.unique(np.concatenate([[], *(request.date.ravel() for request in requests)]))
    spots = all(isinstance(request, Spot | LogSpot) for request in requests)
    stated = type(product).path_state is not Product.path_state
    if spots and len(seen) <= 1 and model.assets is None and not stated:
        return None
    check_table((len(dates), "dates"), (sum(r.date.size for r in requests), "observations"))

    def frozen(entry: Any) -> Frozen | None:
        return _frozen(model, entry, dates) if is_observable(entry) else None

    return Wanted(jax.tree.map(frozen, observe, is_leaf=is_observable), np.arange(len(dates)))


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, Frozen)


def _spliced(own: Frozen | None, whole: Any, move: Array | float) -> Any:
    if own is None or own.known is None:
        return whole if own is None else own.now

    def spread(x: Array) -> Array:
        return x.reshape(*x.shape, *[1] * (whole.ndim - x.ndim))

    now = jnp.broadcast_to(own.now, whole.shape)
    if own.scaled is not None:
        now *= jnp.exp(move * spread(own.scaled))
    if own.shifted is not None:
        now += move * spread(own.shifted)
    return jnp.where(spread(own.known) > 0, whole, now)


def _stated(product: Product, observed: Any) -> Array | None:
    note(_stated, product, observed)
    state = product.path_state(observed)
    return None if state is None else jnp.ravel(jnp.asarray(state, float))


def memory(product: Product, observed: Any, wanted: Wanted, owed: Array) -> Memory:
    def on(date: Wanted) -> Array:
        def path(move: Array | float) -> Any:
            return jax.tree.map(
                lambda own, whole: _spliced(own, whole, move),
                date.tree,
                observed,
                is_leaf=_is_entry,
            )

        if (stated := _stated(product, path(0.0))) is not None:
            return stated

        def value(move: Array) -> Array:
            return jnp.where(
                date.dates < owed, jnp.ravel(cashflows_of(product, path(move))), 0
            ).sum()

        values = jnp.nan_to_num(jax.vmap(value)(jnp.asarray(_SCENARIOS)), posinf=0, neginf=0)
        return jnp.stack([(values * _CHANCES).sum(), values[-1] - values[0]])

    state = lax.map(on, wanted).T
    return Memory((state[0],), tuple(state[1:]))
