"""Fitting an exercise policy backwards through the dates, and telling whether it is poor.

A user's basis or a small pilot is checked on fresh paths, against a rival that is fitted to them in
the default way. The two share their hedges, so their difference has little noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul, nonzero
from diffmc.core.fusion import kept
from diffmc.core.loops import scan_rows
from diffmc.exercise.carry import Carry
from diffmc.exercise.regressions import Paths, default_basis, shocks_along
from diffmc.exercise.right import Right
from diffmc.exercise.stopping import Choice, Policy, Rule, bin_count, exercises, fit_rule
from diffmc.sampling.problem import joined

_TOLERANCE = 0.003  # the share of its value that a policy may lose
_CHECK = 2**15  # paths
_AMPLE = 512  # paths for each term of the default basis, with which it needs no check
_LEAST_PAYING = 300  # paths, by Kish's effective count; a policy loses about 1 / count


class Shown(NamedTuple):
    """What the option's schedule shows, with the paths on the last axes.

    ``moves``, if kept, holds each factor's Brownian move up to the next date, as a standard normal.
    ``paid`` is what exercise goes on to bring in today's money, if that is not known on the date.
    """

    observed: Any
    deflators: Float[Array, "dates paths"]
    moves: Float[Array, "dates factors paths"] | None
    paid: Float[Array, "dates paths"] | None


class Pilot(NamedTuple):
    """Some of the chunks of paths. They are read in place, since a copy would double the memory.

    Only the first ``dates`` are real.
    """

    chunks: Shown
    dates: Array
    start: int
    stop: int

    def on(self, date: Array | int) -> Shown:
        def read(x: Array) -> Array:
            corner = (self.start, date, *[0] * (x.ndim - 2))
            sizes = (self.stop - self.start, 1, *x.shape[2:])
            return lax.dynamic_slice(x, [jnp.asarray(i, np.int32) for i in corner], sizes)[:, 0]

        paths = (self.stop - self.start) * self.chunks.deflators.shape[-1]
        # Kept, or each reader would work out every path's place among the chunks again.
        return jax.tree.map(kept, joined(jax.tree.map(read, self.chunks), paths))


class _Outcome(NamedTuple):
    """What each path receives in today's money: less its hedges, and as it is."""

    received: Paths
    unhedged: Paths
    by_other: Paths  # less the same hedges, under the rules that are being checked
    correction: Paths | None


def check_size(option: Right, observed: Any) -> int:
    """How many fresh paths the policy is to be checked on. ``observed`` gives only shapes."""

    def terms(observed: Any) -> Array:
        one = jax.tree.map(lambda x: x[0, ..., 0], observed)
        return default_basis(option._choice(one, None).state)

    ample = option.pilot >= min(_AMPLE * jax.eval_shape(terms, observed).size, _CHECK)
    return 0 if ample and option.basis is None else _CHECK


def fit_policy(option: Right, carry: Carry | None, pilot: Pilot, fresh: Pilot | None) -> Policy:
    rules, outcome, tempted = _backwards(option, carry, pilot, None)
    # Far out of the money, or at a very high variance, a few paths hold most of the value. They
    # cannot show where exercise is best, unless the bound on waiting rules it out everywhere.
    paying = outcome.unhedged.sum() ** 2 / (outcome.unhedged**2).sum()
    poor = (paying < _LEAST_PAYING) & tempted.any()
    # With no path in the money the policy only waits, which a weighted sampler would show up.
    poor |= (outcome.unhedged.sum() == 0) & (pilot.dates > 1)
    poor &= option._is_all_the_value
    if fresh is not None:
        best, _, own, _ = _backwards(option, carry, fresh, rules)[1]
        loss = best - own
        error = loss.std() / np.sqrt(len(loss))
        poor |= loss.mean() - 2 * error > _TOLERANCE * abs(best.mean())
    added = outcome.correction
    share = None if added is None else added.sum() / nonzero(outcome.unhedged.sum())
    return Policy(rules, carry, poor.astype(float), share)


def _shocks(
    option: Right, carry: Carry | None, observed: Any, following: Any, moves: Array | None
) -> list[Paths]:
    """Of mean zero: the surprise in the state's first entry on the next date, and its square.

    The first is exact where the carry is known. Otherwise it is the normal that best predicts the
    entry's move, and that normal always gives the second.
    """
    leading, shocks = option._leading, []
    if moves is not None:
        before, after = (jax.vmap(leading, -1)(x[0], x) for x in (observed, following))
        shocks = shocks_along(matmul(moves, jnp.sign(jnp.nan_to_num(after - before))), moves)
    if carry is None:
        return shocks

    def surprise(observed: Any, following: Any) -> Array:
        move = jax.tree.map(jnp.subtract, following[0], carry.forward(observed[0]))
        return jax.jvp(lambda seen: leading(seen, observed), (observed[0],), (move,))[1]

    return [jax.vmap(surprise, -1)(observed, following), *shocks[1:]]


def _backwards(
    option: Right, carry: Carry | None, pilot: Pilot, other: Rule | None
) -> tuple[Rule, _Outcome, Array]:
    """The rules and their outcome. Given ``other`` rules to check, the fit is the default one.

    Also, for each date, whether any path might gain by early exercise.
    """
    basis = option._terms if option.basis is not None and other is None else None
    dates, room = pilot.dates, pilot.chunks.deflators.shape[1]

    def earlier(after: tuple[_Outcome, Any, Paths], date: Any) -> tuple[Any, Any]:
        (received, unhedged, by_other, correction), following, paid_next = after
        number, carry, other, share = date
        (observed, deflator, moves, realised), is_last = pilot.on(number), number == dates - 1
        choice: Choice = jax.vmap(option._choice, (-1, None), -1)(observed, carry)
        shocks = [
            jnp.where(is_last, 0, x) for x in _shocks(option, carry, observed, following, moves)
        ]
        paid, later = choice.amount * deflator, received / deflator
        if realised is not None:  # the gain is then a difference of two realised values
            paid, later = realised, choice.amount + (received - realised) / deflator
        bins, is_sure = bin_count(len(deflator), room), is_last & option._is_free
        rule, chosen, hedge = fit_rule(basis, choice, later, shocks, bins, dates, is_sure)
        hedge *= deflator
        if correction is not None:
            correction = jnp.where(chosen, share * (paid - paid_next), correction)
        if other is not None:
            taken = jax.vmap(lambda one: exercises(other, option._terms, one), -1)(choice)
            by_other = jnp.where(taken, paid, by_other - hedge)
        received, unhedged = (jnp.where(chosen, paid, x) for x in (received - hedge, unhedged))
        tempted = (choice.amount > choice.bound).any() & ~is_last
        return (_Outcome(received, unhedged, by_other, correction), observed, paid), (rule, tempted)

    last = pilot.on(dates - 1)
    zero, shares = jnp.zeros_like(last.deflators), option._corrections
    start = _Outcome(zero, zero, zero, None if shares is None else zero), last.observed, zero
    each = jnp.arange(room, dtype=np.int32), carry, other, shares
    (outcome, *_), (rules, tempted) = scan_rows(earlier, start, each, dates, back=True)
    return rules, outcome, tempted
