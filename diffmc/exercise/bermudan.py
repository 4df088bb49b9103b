"""Bermudan options, exercised by a policy that is fitted by regression.

The policy is fitted on paths of its own, so the price is that of a real policy: a lower bound.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import prepend, running_product
from diffmc.core.checked import static, subtree
from diffmc.core.dates import schedule_field
from diffmc.core.doubts import Doubt, flag
from diffmc.core.functions import Call, Setting, UserFunction, floats
from diffmc.core.inputs import Numbers, as_count, as_dates, check_type
from diffmc.core.model import Model, check_one_asset, shapes_of
from diffmc.core.modules import edited
from diffmc.core.padding import Padding, if_used, repeating_last, rounded_up
from diffmc.core.product import Exercisable, Exercised, Product, Schedule
from diffmc.exercise.carry import Carry
from diffmc.exercise.fit import fitted_policy
from diffmc.exercise.regressions import default_basis
from diffmc.exercise.stopping import BinnedGain, Choice, Policy, Rule, exercises

_MOST_PADDED = 128  # dates


class Bermudan(Exercised):
    """The right to exercise a product once, on one of several dates.

    Args:
        product: A ``European``, ``Basket`` or ``Rainbow``, which can also be exercised at its own
            expiry. Or a ``Swaption``: exercise enters what is left of its swap.
        dates: When it may be exercised. 0 is today.
        basis: A JAX function from one path's state on a date to a vector of regressors for the
            value of going on, in place of the default's bins. The state comes standardised over
            the paths in the money. It holds the spot; a basket's value and then its spots; a
            rainbow's three leading spots, the leader in its own place among zeros, and its spots;
            or the swap's rate and then the next forward. Stochastic variances come next, and last
            under a random rate, a bond's price for each of its factors.
        pilot: How many paths the policy is fitted on. They are held in memory at once.

    ``price`` fits the policy itself. ``fit_exercise`` returns a copy that keeps one.
    """

    product: Exercisable = subtree()
    dates: tuple[float, ...] = schedule_field()
    basis: UserFunction | None = subtree()
    pilot: int = static()
    policy: Policy | None = subtree()

    _dates = ("dates",)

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
    def _discontinuous(self) -> bool:
        return True

    def _calls(self, setting: Setting) -> dict[str, Call]:
        seen = shapes_of(self.schedule(setting.model).observe, setting.model)
        return {"basis": Call("basis", (floats(self._shape_of_states(seen)[1]),))}

    def _shape_of_states(self, observed: Any) -> tuple[int, ...]:
        return jax.eval_shape(jax.vmap(lambda x: self._choice(x, None).state), observed).shape

    def _fitted_policy(self, contract: Any, key: Any) -> Policy:
        return fitted_policy(contract, key)

    def _padded(self, padding: Padding) -> tuple[Product, Any]:
        """With copies of the last date. Beyond a size that would only waste the pilot's memory."""
        count, policy = len(self.dates), self.policy
        size = rounded_up(count) if count <= _MOST_PADDED else count
        if policy is not None:
            policy = policy._by_date(lambda x: repeating_last(np.asarray(x), size))
        dates = self.dates + self.dates[-1:] * (size - count)
        return edited(self, dates=dates, policy=policy), 1.0 * (np.arange(size) < count)

    def schedule(self, model: Model) -> Schedule:
        if self.product.one_asset:
            check_one_asset(model, f"Bermudan on a {type(self.product).__name__}")
        dates = np.array(self.dates)
        hidden = model._hidden_state(dates, self._asset)
        return Schedule((*self.product._on_exercise(model, dates), hidden), self.dates)

    @property
    def _asset(self) -> int | None:
        return getattr(self.product, "asset", None)

    def _doubts(self, model: Model) -> Array | int:
        doubts = 0 if self.policy is None else flag(Doubt.POOR_EXERCISE, self.policy.poor > 0)
        if (drops := model._drops_on(self.dates)) is None:
            return doubts
        return doubts | flag(Doubt.EX_DIVIDEND, self.product._loses_by(model, drops))

    def _choice(self, observed: Any, carry: Carry | None) -> Choice:
        """On one date and one path."""
        product, (seen, besides, hidden) = lax.stop_gradient((self.product, observed))
        state, bound = jnp.hstack([product._state(seen, besides), *hidden]), jnp.zeros(())
        if carry is not None and product._convex:
            # By Jensen's inequality, the next date pays on average at least this.
            bound = carry.discount * product.cashflows(carry.forward(seen))
        return Choice(product.cashflows(seen), state, bound)

    def _terms(self, standardised: Array) -> Array:
        if self.basis is None:
            return default_basis(standardised)
        return jnp.ravel(self.basis.real_result("basis", standardised))

    def _decisions(self, observed: Any) -> tuple[Array, Array]:
        """On each of one path's dates, what exercise pays and whether the policy would take it."""
        policy = lax.stop_gradient(self.policy)
        if policy is None:
            raise ValueError("this Bermudan needs a policy; pass what fit_exercise returns")
        rules, carry = policy.rules, policy.carry
        fitted = rules.shape if isinstance(rules, BinnedGain) else rules.centre.shape
        given = self._shape_of_states(observed)
        if fitted != given:
            raise ValueError(
                f"the policy was fitted to states of shape {fitted}, and this model gives {given}; "
                "fit it again"
            )

        def decide(date: tuple[Rule, Carry | None, Any]) -> Array:
            rule, carry, observed = date
            return exercises(rule, self._terms, self._choice(observed, carry))

        # Date by date, a rule's numbers are the same for all paths, which vectorises well.
        chosen = lax.map(decide, (rules, carry, lax.stop_gradient(observed)))
        return jax.vmap(self.product.cashflows)(observed[0]), chosen

    def cashflows(self, observed: Any, _used: Array | None = None) -> Array:
        amounts, chosen = self._decisions(observed)
        chosen = if_used(_used, chosen.astype(float), 0)
        return prepend(1, running_product(1 - chosen[:-1])) * chosen * amounts
