"""Bermudan options, exercised by a policy that is fitted by regression.

The policy is fitted on paths of its own, so the price is that of a real policy: a lower bound.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import after_events, running_sum
from diffmc.core.checked import static, subtree
from diffmc.core.dates import schedule_field
from diffmc.core.doubts import Doubt, flag
from diffmc.core.fields import gained, redeclares
from diffmc.core.functions import Call, Setting, UserFunction, floats
from diffmc.core.grid import reached
from diffmc.core.inputs import Numbers, as_dates, check_type
from diffmc.core.model import Model, check_one_asset, shapes_of
from diffmc.core.modules import edited
from diffmc.core.observables import Hidden
from diffmc.core.padding import Padding, if_used, repeating_last, rounded_up
from diffmc.core.product import Exercisable, Memory, Product, Schedule
from diffmc.exercise.carry import Carry
from diffmc.exercise.fit import fitted_policy
from diffmc.exercise.right import (
    Holder,
    Right,
    as_notice,
    as_pilot,
    check_states,
    check_unchanged,
    decision_dates,
    first_of,
    shape_of,
)
from diffmc.exercise.stopping import Choice, Policy
from diffmc.exercise.switching import Switching, SwitchPolicy
from diffmc.products.digital import Digital
from diffmc.products.portfolio import Portfolio

_MOST_PADDED = 128  # dates
_TINY = 1e-20


class Bermudan(Right, Holder):
    """The right to exercise a product once, on one of several dates.

    Args:
        product: A ``European``, ``Digital``, ``Basket`` or ``Rainbow`` pays its payoff on exercise,
            and can also be exercised at its own expiry. A ``Swaption`` enters what is left of its
            swap. Any other product, or a ``Portfolio``, delivers what it pays after the date.
        dates: When it may be exercised. 0 is today.
        notice: How many years before each date the decision is taken.
        basis: A JAX function from one path's state on a date to a vector of regressors for the
            value of going on, in place of the default's bins. The state comes standardised over
            the paths in the money. It holds the spot; a basket's value and then its spots; a
            rainbow's three leading spots, the leader in its own place among zeros, and its spots;
            the swap's rate and then the next forward; or any other product's value and then the
            spots or rates. Stochastic variances come next, and last under a random rate, a bond's
            price for each of its factors.
        pilot: How many paths the policy is fitted on. They are held in memory at once.

    ``price`` fits the policy itself. ``fit_exercise`` returns a copy that keeps one.
    """

    product: Product | Portfolio = subtree()
    dates: tuple[float, ...] = schedule_field()
    basis: UserFunction | None = subtree()
    pilot: int = static()
    policy: Policy | SwitchPolicy | None = subtree()
    notice: float = gained(schedule_field(), 0.0)

    _dates = ("dates",)
    _start_is_unclear = "dates"

    def __init__(
        self,
        product: Product | Portfolio,
        dates: Numbers,
        *,
        notice: float = 0.0,
        basis: Callable[[Array], Array] | None = None,
        pilot: int = 2**16,
    ) -> None:
        check_type("product", product, (Product, Portfolio), "a product, such as European")
        if isinstance(product, Digital):
            check_unchanged(product)
        self.product, given = product, as_dates("dates", dates)
        self.dates = product._exercise_dates(given) if isinstance(product, Exercisable) else given
        if not redeclares(type(self), "notice"):
            self.notice = as_notice(notice, self.dates)
        elif notice:
            raise TypeError(f"{type(self).__name__} declares a notice of its own; got {notice}")
        self.basis = None if basis is None else UserFunction("basis", basis)
        self.pilot, self.policy = as_pilot(pilot), None

    @property
    def _notice(self) -> float:
        """A user's subclass that has a term of this name applies it itself."""
        return 0.0 if redeclares(type(self), "notice") else self.notice

    @property
    def _delivers(self) -> bool:
        """Whether exercise brings later cash flows, and not a payoff."""
        return not isinstance(self.product, Exercisable)

    @property
    def _runs_as_written(self) -> bool:
        return not self._delivers

    @property
    def _option(self) -> Exercisable:
        return cast(Exercisable, self.product)

    @property
    def _asset(self) -> int | None:
        return getattr(self.product, "asset", None)

    def _prepared(self, model: Model) -> tuple[Product, Schedule]:
        return Switching.of(self, model) if self._delivers else (self, self.schedule(model))

    def _calls(self, setting: Setting) -> dict[str, Call]:
        if self._delivers:
            size = Switching.basis_size(self, setting.model)
        else:
            size = self._states(shapes_of(self.schedule(setting.model).observe, setting.model))[1]
        return {"basis": Call("basis", (floats(size),))}

    def _states(self, observed: Any) -> tuple[int, ...]:
        """Their shape."""
        return jax.eval_shape(jax.vmap(lambda x: self._choice(x, None).state), observed).shape

    def _fitted_policy(self, contract: Any, key: Any) -> Any:
        if self._delivers:
            return Switching.fitted(self, contract, key)
        return fitted_policy(contract, key, len(self.dates))

    def _padded(self, padding: Padding) -> tuple[Product, Any]:
        """With copies of the last date. Beyond a size that would only waste the pilot's memory."""
        count, policy = len(self.dates), self.policy
        size = rounded_up(count) if count <= _MOST_PADDED else count
        if isinstance(policy, Policy):
            policy = policy._by_date(lambda x: repeating_last(np.asarray(x), size))
        dates = self.dates + self.dates[-1:] * (size - count)
        return edited(self, dates=dates, policy=policy), 1.0 * (np.arange(size) < count)

    def schedule(self, model: Model) -> Schedule:
        if self._delivers:
            return super().schedule(model)
        option, dates = self._option, np.array(self.dates)
        if option.one_asset:
            check_one_asset(model, f"Bermudan on a {type(option).__name__}")
        decisions = decision_dates(self.dates, self._notice)
        state = model._hidden_state(decisions, self._asset)
        usual = [x for x in state if not isinstance(x, Hidden)]
        hidden = state[len(usual) :] if self.basis is None else []
        seen = (
            *option._on_exercise(model, np.maximum(dates, self._notice), self._notice),
            usual,
            hidden,
        )
        if not self._notice or option._is_valued_early:
            return Schedule((*seen, None), decisions)
        return Schedule((*seen, option._on_exercise(model, dates, 0)[0]), np.r_[decisions, dates])

    def _doubts(self, model: Model) -> Array | int:
        if self._delivers:
            return super()._doubts(model)
        if (drops := model._drops_on(self.dates)) is None:
            return self._policy_doubts
        return self._policy_doubts | flag(Doubt.EX_DIVIDEND, self._option._loses_by(model, drops))

    def _leading(self, seen: Any, observed: Any) -> Array:
        return self._option._state(seen, observed[1])[0]

    def _choice(self, observed: Any, carry: Carry | None) -> Choice:
        option, (seen, besides, usual, hidden, later) = lax.stop_gradient((self._option, observed))
        state, bound = jnp.hstack([option._state(seen, besides), *usual, *hidden]), jnp.zeros(())
        if later is not None:  # it may yet come into the money
            return Choice(option.cashflows(seen) + _TINY, state, bound)
        if carry is not None and option._convex:
            # By Jensen's inequality, the next date pays on average at least this.
            bound = carry.discount * option.cashflows(carry.forward(seen))
        return Choice(option.cashflows(seen), state, bound)

    def _payoffs(self, observed: Any) -> Array:
        return jax.vmap(self._option.cashflows)(observed[0 if observed[-1] is None else -1])

    def _decisions(self, observed: Any) -> tuple[Array, Array]:
        """On each of one path's dates, what exercise pays and whether the policy would take it."""
        policy, (seen, *_, hidden, later) = self._fitted(), observed
        if hidden and shape_of(policy.rules)[1] + len(hidden) == self._states(observed)[1]:
            observed = *observed[:3], [], later  # a stored policy may know nothing of those
        check_states(policy.rules, self._states(observed))
        # Where the payoff jumps, so does the choice, and derivatives must see that.
        parts = None if later is not None else jax.vmap(self._option._in_the_money)(seen)
        amounts = self._payoffs(observed) if parts is None else parts[1]

        def choice(row: Any) -> Choice:
            own = self._choice(row[0], row[1])
            return own if parts is None else own._replace(amount=row[2])

        chosen = self._chosen(policy.rules, choice, (observed, policy.carry, amounts))
        return amounts, chosen * (1.0 if parts is None else parts[0])

    def _outcomes(self, observed: Any, deflators: Array) -> tuple[Array, Array]:
        amounts = self._payoffs(observed)
        return amounts * deflators[-len(amounts) :], self._decisions(observed)[1] > 0

    def cashflows(self, observed: Any, _used: Array | None = None) -> Array:
        if self._delivers:
            return super().cashflows(observed)
        amounts, chosen = self._decisions(observed)
        paid = first_of(if_used(_used, chosen, 0)) * amounts
        return paid if observed[-1] is None else jnp.append(jnp.zeros_like(paid), paid)

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        if self._delivers:
            return Switching.to_remember(self, model, dates)
        decided = reached(decision_dates(self.dates, self._notice), dates)
        return decided, reached(self.dates, dates), self._option._to_remember(model, dates)

    def _memory(self, observed: Any, wanted: Any) -> Memory:
        (*counts, inner), taken = wanted, running_sum(first_of(self._decisions(observed)[1]))
        decided, paid = (after_events(0, taken, count) for count in counts)
        own = Memory() if inner is None else self._option._memory(None, inner)
        if observed[-1] is None:
            return own._replace(alive=1 - decided)
        return own._replace(alive=1 - paid, switch=decided)
