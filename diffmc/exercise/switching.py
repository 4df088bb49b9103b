"""A right to switch any product's later cash flows on, or to switch them off for a redemption.

What exercise is worth is not known on the date, so the fit has two stages. The first regresses the
product's future value. That leads the state in the second, which regresses the realised gain from
exercise. A path is paid its real cash flows, so neither regression's error is in the price but for
the wrong choices that it causes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import after_events, running_sum
from diffmc.core.checked import Rule, static, subtree
from diffmc.core.functions import UserFunction
from diffmc.core.grid import reached
from diffmc.core.model import Model, shapes_of
from diffmc.core.modules import made
from diffmc.core.product import Memory, Prepared, Schedule
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.planned import Planned
from diffmc.engine.programs.compiled import compiled
from diffmc.exercise.carry import Carry
from diffmc.exercise.future.holdings import Block, Holdings, Seen, inner_policies, with_inner
from diffmc.exercise.future.valuation import Valuation, fit_valuation
from diffmc.exercise.induction import Pilot, Shown, check_size, fit_policy
from diffmc.exercise.pilot import Observer, on_sobol_paths
from diffmc.exercise.right import Right, check_states, decision_dates, first_of
from diffmc.exercise.stopping import Choice, Policy
from diffmc.products.portfolio import holding_weights
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Sampler

_SLACK = 0.1  # of its deviation: how far the first stage may fall short, and exercise still count
_MOST_ENTRIES = 6  # of the product's own state


class SwitchPolicy(eqx.Module):
    """Both stages, with each date's mean discount over its notice, and the first stage's slack."""

    valuation: Valuation
    stopping: Policy | None = None
    discount: Array | None = None
    slack: Array | None = None

    @property
    def doubts(self) -> Array | int:
        return self.valuation.doubts | (0 if self.stopping is None else self.stopping.doubts)


class Observed(NamedTuple):
    """Its payments are on the decision dates, on the dates of exercise, and then the product's.

    Attributes:
        deciding, ending: The product as seen on those two, the second only if they differ.
        open: 1 for each date after which the product has something to earn.
    """

    deciding: Seen
    ending: Seen | None
    open: Any


class Switching(Prepared, Right):
    """With no ``redemption`` it switches on. ``sign`` is 1 if the holder chooses, and else −1."""

    holdings: Holdings = subtree()
    redemption: Array | None = subtree()
    sign: int = static()
    basis: UserFunction | None = subtree()
    pilot: int = static()
    policy: Any = subtree()

    _holds_stacks = True
    _is_free = False

    @staticmethod
    def _held(holder: Any, model: Model, seen: np.ndarray, after: Any) -> Any:
        inner = None if holder.policy is None else holder.policy.valuation.inner
        products, weights = with_inner(holder.product, inner), holding_weights(holder.product)
        return Holdings.of(model, products, weights, seen, np.asarray(after))

    @staticmethod
    def of(
        holder: Any, model: Model, redemption: Array | None = None, sign: int = 1
    ) -> tuple["Switching", Schedule]:
        """From a ``Bermudan`` or a ``Cancellable``."""
        dates, decisions = np.array(holder.dates), decision_dates(holder.dates, holder.notice)
        held, seen, payments = Switching._held(holder, model, decisions, dates)
        count = max(lot.owed.max() for lot in seen.lots)
        late = redemption is not None and holder.notice
        ending = Switching._held(holder, model, dates, dates)[1] if late else None
        terms = {"basis": holder.basis, "pilot": holder.pilot, "policy": holder.policy}
        own = made(Switching, holdings=held, redemption=redemption, sign=sign, **terms)
        observe = Observed(seen, ending, 1.0 * (np.arange(len(dates)) < count))
        return own, Schedule(observe, np.r_[decisions, dates, payments])

    @staticmethod
    def basis_size(holder: Any, model: Model) -> int:
        market = Switching.of(holder, model)[1].observe.deciding.markets[0]
        return 1 + sum(x.size for x in shapes_of(market, model)) // len(holder.dates)

    @staticmethod
    def to_remember(holder: Any, model: Model, dates: np.ndarray) -> Any:
        decided = reached(decision_dates(holder.dates, holder.notice), dates)
        return (
            decided,
            reached(holder.dates, dates),
            Switching._held(holder, model, dates, dates)[1],
        )

    @staticmethod
    def fitted(holder: Any, contract: Discounted, key: Key) -> SwitchPolicy:
        begun = SwitchPolicy(Valuation(inner_policies(contract, holder.product, key)))
        return on_sobol_paths(_policy, contract.of(holder._with_policy(begun)), key)

    @property
    def continuous_derivatives(self) -> int | None:  # type: ignore[override]
        return self.holdings.smoothness

    @property
    def _discontinuous(self) -> bool:
        return True

    @property
    def _is_all_the_value(self) -> bool:
        return self.redemption is None

    def rules(self) -> Iterator[Rule]:
        yield from self.holdings.rules()

    def _fitted_policy(self, contract: Any, key: Any) -> Any:
        raise NotImplementedError

    def _choice(self, observed: Any, carry: Carry | None) -> Choice:
        state, amount = observed
        return Choice(amount, state, jnp.zeros(()))

    def _leading(self, seen: Any, observed: Any) -> Array:
        return seen[0]

    def _summary(self, observed: Observed, blocks: list[Block]) -> tuple[Array, Array]:
        """The state's later entries; and 1 on each date on which there is something to exercise."""
        entries, alive = summary(blocks)
        if self.basis is not None:
            entries = jnp.column_stack([entries[:, :0], *observed.deciding.markets[0]])
        return entries, alive * observed.open

    def _redeemed(self, observed: Observed, standing: Array) -> Array:
        """What the holder gets on each date, if the product is ended then."""
        if self.redemption is None:
            return jnp.zeros_like(standing)
        if (seen := observed.ending) is not None:
            standing *= summary(self.holdings.blocks(seen, self.holdings.amounts(seen)))[1]
        return self.redemption * standing

    def _gain(self, value: Array, redeemed: Array) -> Array:
        """To whoever chooses, given the value of the product's later cash flows."""
        return value if self.redemption is None else self.sign * (redeemed - value)

    def _estimate(self, value: Array, discount: Array, standing: Array) -> Array:
        redeemed = 0 if self.redemption is None else self.redemption
        return self._gain(value, redeemed * discount * standing)

    def _decisions(self, observed: Observed) -> tuple[list[Array], Array, Array]:
        """The product's cash flows, the redemptions, and on each date if the policy exercises."""
        policy, amounts = self._fitted(), self.holdings.amounts(observed.deciding)
        blocks = self.holdings.blocks(observed.deciding, amounts)
        entries, standing = self._summary(observed, blocks)
        check_states(policy.stopping.rules, (len(entries), 1 + entries.shape[1]))
        estimate = self._estimate(policy.valuation(blocks), policy.discount, standing)
        rows = _rows(estimate, entries, standing, policy.slack)
        chosen = self._chosen(policy.stopping.rules, lambda row: self._choice(row, None), rows)
        return amounts, self._redeemed(observed, standing), 1.0 * chosen

    def _outcomes(self, observed: Observed, deflators: Array) -> tuple[Array, Array]:
        (amounts, redeemed, chosen), count = self._decisions(observed), len(observed.open)
        later = self.holdings.remaining(observed.deciding, amounts, deflators[2 * count :])
        gain = self._gain(jnp.concatenate(later).sum(0), redeemed * deflators[count : 2 * count])
        return gain, chosen > 0

    def cashflows(self, observed: Observed) -> Array:
        amounts, redeemed, chosen = self._decisions(observed)
        taken = first_of(chosen)
        after = self.holdings.weighted(observed.deciding, amounts, taken)
        if self.redemption is not None:
            after = jnp.concatenate([x.ravel() for x in amounts]) - after
        return jnp.concatenate([jnp.zeros_like(taken), taken * redeemed, after])

    def _memory(self, observed: Observed, wanted: Any) -> Memory:
        (*counts, seen), taken = wanted, running_sum(first_of(self._decisions(observed)[2]))
        entries, standing = summary(self.holdings.blocks(seen, self.holdings.amounts(seen)))
        decided, exercised = (after_events(0, taken, count) for count in counts)
        own = Memory((entries[:, 0],), tuple(entries.T[1:4]))
        if self.redemption is None:
            return own._replace(alive=standing, switch=decided)
        return own._replace(switch=(1 - decided) * standing, standing=(1 - exercised) * standing)


def summary(blocks: list[Block]) -> tuple[Array, Array]:
    """The leading entries of the holdings' states, and whether any holding is alive."""
    count = blocks[0].state.shape[1]
    states = jnp.hstack([x.state.swapaxes(0, 1).reshape(count, -1) for x in blocks])
    switches = [x.switch.T for x in blocks if x.switch is not None]
    entries = jnp.hstack([states[:, :1], *[x[:, :1] for x in switches[:1]], states[:, 1:]])
    alive = [jnp.ones((1, count)) if x.alive is None else x.alive for x in blocks]
    return entries[:, :_MOST_ENTRIES], jnp.concatenate(alive).max(0)


def _rows(estimate: Array, entries: Array, standing: Array, slack: Array) -> tuple[Array, Array]:
    """Each date's state, and an amount that is positive wherever exercise may be best."""
    amount = jnp.where(standing > 0.5, jnp.maximum(estimate + slack, 0), 0)
    return jnp.column_stack([estimate, entries]), amount


@compiled
def _policy(given: Discounted | Planned, sampler: Sampler, key: Key) -> SwitchPolicy:
    observer = Observer.of(given._planned())
    right = observer.product

    def besides(observed: Observed, deflators: Array, blocks: list[Block]) -> Any:
        entries, standing = right._summary(observed, blocks)
        late = deflators[len(standing) : 2 * len(standing)]
        return entries, standing, right._redeemed(observed, standing), late

    found = fit_valuation(observer, sampler, key, right.policy.valuation, lambda x: x[0], besides)
    (entries, standing, redeemed, late), own = found.besides, found.own
    discount = (late / found.deflators).mean(1)
    estimate = jax.vmap(right._estimate, (-1, None, -1), -1)(found.values, discount, standing)
    slack = _SLACK * jnp.nanstd(estimate, 1) + 1e-3 * jnp.nanmean(abs(estimate), 1)
    rows = jax.vmap(_rows, (-1, -1, -1, None), -1)(estimate, entries, standing, slack)
    shown = Shown(rows, found.deflators, found.moves, right._gain(found.realised, redeemed * late))

    def pilot(paths: slice) -> Pilot:
        chunk = jax.tree.map(lambda x: x[None, ..., paths], shown)
        return Pilot(chunk, jnp.asarray(len(discount), np.int32), 0, 1)

    fresh = pilot(slice(own, None)) if check_size(right, rows) else None
    stopping = fit_policy(right, None, pilot(slice(own)), fresh)
    return lax.stop_gradient(SwitchPolicy(found.valuation, stopping, discount, slack))
