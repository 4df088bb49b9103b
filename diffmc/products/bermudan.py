"""Bermudan options, by the regression of Longstaff and Schwartz (2001).

Working back from the last date, what a path goes on to receive is regressed on its state, over the
paths that are in the money. The policy exercises where that pays more than the regression. It is
fitted on paths of its own, so the price is that of a real policy: a lower bound.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul, over_paths, prepend, running_product, with_paths
from diffmc.core.checked import static, subtree
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import Numbers, as_count, as_dates, check_type
from diffmc.core.model import Model, check_one_asset
from diffmc.core.observables import Variance
from diffmc.core.product import Exercisable, Product, Schedule, schedule_field

_LEADING_DEGREE = 5
_MIXED = 6  # the entries of the state that have products with each other
_CUBIC = 4  # and those that have products of three
_REACH = 4.0  # standardised states level off at this many deviations, where polynomials run wild
_ECHO = 0.995  # a correlation
_PATHS_A_TERM = 2  # the least, in the money, for a regression to be used


class Policy(eqx.Module):
    """For each date: how the state is standardised, and the value of going on, in its basis."""

    centre: Float[Array, "dates state"]
    spread: Float[Array, "dates state"]
    coefficients: Float[Array, "dates terms"]
    floor: Float[Array, " dates"]  # the value of going on, beyond what the coefficients give


def default_basis(x: Float[Array, " state"]) -> Float[Array, " terms"]:
    """Chebyshev polynomials in the first entry, and low-order products of the leading few."""
    y = x / jnp.sqrt(_REACH**2 + x * x)
    powers = [jnp.ones(()), y[0]]
    for _ in range(_LEADING_DEGREE - 1):
        powers.append(2 * y[0] * powers[-1] - powers[-2])
    products = [
        _product(y, term)
        for degree, count in [(1, len(x)), (2, _MIXED), (3, _CUBIC)]
        for term in itertools.combinations_with_replacement(range(min(count, len(x))), degree)
        if any(term)
    ]
    products += [y[i] * y[j] for i in range(_MIXED, len(x)) for j in range(2)]
    return jnp.stack(powers + products)


def _product(y: Array, term: tuple[int, ...]) -> Array:
    return y[term[0]] * _product(y, term[1:]) if len(term) > 1 else y[term[0]]


class Choices(NamedTuple):
    """One path, date by date: what exercise pays, and the state that the choice is made on."""

    amounts: Float[Array, " dates"]
    states: Float[Array, "dates state"]


class Bermudan(Product):
    """The right to exercise a product once, on one of several dates.

    Args:
        product: A ``European``, ``Basket`` or ``Rainbow``, which can also be exercised at its own
            expiry. Or a ``Swaption``: exercise enters what is left of its swap.
        dates: When it may be exercised. 0 is today.
        basis: A JAX function from one path's state on a date to a vector of regressors. The state
            comes standardised over the paths in the money. It holds the spot; a basket's value and
            then its spots; a rainbow's three leading spots, the leader in its own place among
            zeros, and its spots; or the swap's rate and then
            the next forward. A stochastic variance comes last.
        pilot: How many paths the policy is fitted on. They are held in memory at once.

    ``price`` fits the policy itself. ``fit_exercise`` returns a copy that keeps one.
    """

    product: Exercisable = subtree()
    dates: tuple[float, ...] = schedule_field()
    basis: UserFunction | None = subtree()
    pilot: int = static()
    policy: Policy | None = subtree()

    def __init__(
        self,
        product: Exercisable,
        dates: Numbers,
        *,
        basis: Callable[[Array], Array] | None = None,
        pilot: int = 2**16,
    ) -> None:
        check_type("product", product, Exercisable, "a European, Basket, Rainbow or Swaption")
        self.product = product
        self.dates = product._exercise_dates(as_dates("dates", dates))
        self.basis = None if basis is None else UserFunction("basis", basis)
        self.pilot = as_count("pilot", pilot, 64, 2**24)
        self.policy = None

    # Exercise is a jump in a path's payoff, but not in its mean: at the boundary both choices are
    # worth the same. So first derivatives may hold the choices fixed.
    continuous_derivatives = 0

    @property
    def _jumps(self) -> bool:
        return True

    def _with_policy(self, policy: Policy | None) -> "Bermudan":
        return eqx.tree_at(lambda option: option.policy, self, policy, is_leaf=lambda x: x is None)

    def schedule(self, model: Model) -> Schedule:
        if self.product.one_asset:
            check_one_asset(model, f"Bermudan on a {type(self.product).__name__}")
        variance = Variance(self.dates) if Variance in model.observables else None
        return Schedule(
            (*self.product._on_exercise(model, np.array(self.dates)), variance), self.dates
        )

    def _choices(self, observed: Any) -> Choices:
        seen, besides, variance = observed
        states = jax.vmap(self.product._state)(seen, besides)
        if variance is not None:
            states = jnp.c_[states, variance]
        return Choices(jax.vmap(self.product.cashflows)(seen), lax.stop_gradient(states))

    def _terms(self, standardised: Array) -> Array:
        if self.basis is None:
            return default_basis(standardised)
        return jnp.ravel(self.basis.real_result("basis", standardised))

    def _exercises(self, choices: Choices) -> Array:
        """On each date, whether the policy exercises if it still can."""
        policy = lax.stop_gradient(self.policy)
        if policy is None:
            raise ValueError("this Bermudan needs a policy; pass what fit_exercise returns")
        if policy.centre.shape != choices.states.shape:
            raise ValueError(
                f"the policy was fitted to states of shape {policy.centre.shape}, and this model "
                f"gives {choices.states.shape}; fit it again"
            )
        terms = jax.vmap(self._terms)((choices.states - policy.centre) / policy.spread)
        going_on = policy.floor + sum(
            terms[:, i] * policy.coefficients[:, i] for i in range(terms.shape[1])
        )
        return choices.amounts > jnp.maximum(going_on, 0)

    def cashflows(self, observed: Any) -> Array:
        choices = self._choices(observed)
        exercises = self._exercises(choices).astype(float)
        return prepend(1, running_product(1 - exercises[:-1])) * exercises * choices.amounts

    def _fitted_policy(self, observed: Any, deflators: Float[Array, "dates paths"]) -> Policy:
        """From what the schedule shows on the pilot's paths, which run along the last axes."""
        paths = deflators.shape[-1]
        amounts, states = over_paths(Bermudan._choices, paths, with_paths(self), observed)

        def earlier(later: Array, date: tuple[Array, ...]) -> tuple[Array, Policy]:
            amount, state, deflator, is_last = date
            used = (amount > 0) & jnp.isfinite(amount + later + state.sum(0))
            count = jnp.maximum(used.sum(), 1)
            centre = jnp.where(used, state, 0).sum(1) / count
            gaps = jnp.where(used, state - centre[:, None], 0)
            spread = jnp.sqrt((gaps**2).sum(1) / count)
            # An entry that only echoes the first would make the policy wild under other parameters.
            echoes = abs(matmul(gaps, gaps[0])) / count > _ECHO * spread * spread[0]
            varies = (spread > 1e-6 * abs(centre)) & ~echoes.at[0].set(False)
            spread = jnp.where(varies, spread, jnp.inf)
            terms = jax.vmap(self._terms, -1, -1)(gaps / spread[:, None]) * used
            target = jnp.where(used, later / deflator, 0)
            coefficients = _regression(terms, target)
            # With too few paths to tell, it waits, unless there is nothing left to wait for.
            unsure = (used.sum() < _PATHS_A_TERM * len(terms)) & ~is_last
            # Today there is one state, and no slope to learn. Its choice must survive a small move.
            today = ~varies.any() & ~is_last
            unsure |= today & (target.sum() >= jnp.where(used, amount, 0).sum())
            coefficients *= jnp.where(today, 0.75, 1)
            floor = jnp.where(unsure, jnp.finfo(amount.dtype).max / 4, 0)
            exercised = used & (amount > floor + matmul(coefficients, terms))
            return jnp.where(exercised, amount * deflator, later), Policy(
                centre, spread, coefficients, floor
            )

        last = np.arange(len(amounts)) == len(amounts) - 1
        return lax.scan(
            earlier, jnp.zeros(paths), (amounts, states, deflators, last), reverse=True
        )[1]


def _regression(terms: Float[Array, "terms paths"], target: Array) -> Array:
    """Least squares by the normal equations, scaled, and without what rounding cannot resolve."""
    gram = jnp.einsum("ip,jp->ij", terms, terms, precision="highest")
    size = jnp.sqrt(jnp.diag(gram))
    size = jnp.where(size > 0, size, 1)
    cutoff = 100 * float(jnp.finfo(gram.dtype).eps)
    inverse = jnp.linalg.pinv(gram / jnp.outer(size, size), rtol=cutoff, hermitian=True)
    return matmul(inverse, matmul(terms, target) / size) / size
