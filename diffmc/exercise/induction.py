"""Fitting an exercise policy backwards through the dates, and telling whether it is poor.

A user's basis or a small pilot is checked on fresh paths, against a rival that is fitted to them in
the default way. The two share their hedges, so their difference has little noise.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.loops import scan_rows
from diffmc.exercise.carry import Carry
from diffmc.exercise.regressions import Paths, default_basis
from diffmc.exercise.stopping import Choice, Policy, Rule, bin_count, exercises, fit_rule
from diffmc.sampling.problem import joined

if TYPE_CHECKING:
    from diffmc.exercise.bermudan import Bermudan

_TOLERANCE = 0.003  # the share of its value that a policy may lose
_CHECK = 2**15  # paths
_AMPLE = 512  # paths for each term of the default basis, with which it needs no check
_LEAST_PAYING = 300  # paths, by Kish's effective count; a policy loses about 1 / count


class Shown(NamedTuple):
    """What the option's schedule shows, with the paths on the last axes.

    ``moves``, if kept, holds each factor's Brownian move up to the next date, as a standard normal.
    """

    observed: Any
    deflators: Float[Array, "dates paths"]
    moves: Float[Array, "dates factors paths"] | None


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
        return joined(jax.tree.map(read, self.chunks), paths)


class _Outcome(NamedTuple):
    """What each path receives in today's money: less its hedges, and as it is."""

    received: Paths
    unhedged: Paths
    by_other: Paths  # less the same hedges, under the rules that are being checked


def check_size(option: "Bermudan", observed: Any) -> int:
    """How many fresh paths the policy is to be checked on. ``observed`` gives only shapes."""

    def terms(observed: Any) -> Array:
        one = jax.tree.map(lambda x: x[0, ..., 0], observed)
        return default_basis(option._choice(one, None).state)

    ample = option.pilot >= min(_AMPLE * jax.eval_shape(terms, observed).size, _CHECK)
    return 0 if ample and option.basis is None else _CHECK


def fit_policy(
    option: "Bermudan", carry: Carry | None, pilot: Pilot, fresh: Pilot | None
) -> Policy:
    rules, outcome, tempted = _backwards(option, carry, pilot, None)
    # Far out of the money, or at a very high variance, a few paths hold most of the value. They
    # cannot show where exercise is best, unless the bound on waiting rules it out everywhere.
    paying = outcome.unhedged.sum() ** 2 / (outcome.unhedged**2).sum()
    poor = (paying < _LEAST_PAYING) & tempted.any()
    # With no path in the money the policy only waits, which a weighted sampler would show up.
    poor |= (outcome.unhedged.sum() == 0) & (pilot.dates > 1)
    if fresh is not None:
        best, _, own = _backwards(option, carry, fresh, rules)[1]
        loss = best - own
        error = loss.std() / np.sqrt(len(loss))
        poor |= loss.mean() - 2 * error > _TOLERANCE * abs(best.mean())
    return Policy(rules, carry, poor.astype(float))


def _shocks(
    option: "Bermudan", carry: Carry | None, observed: Any, following: Any, moves: Array | None
) -> list[Paths]:
    """Of mean zero: the surprise in the state's first entry on the next date, and its square.

    The first is exact where the carry is known. Otherwise it is the normal that best predicts the
    entry's move, and that normal always gives the second.
    """

    def leading(seen: Any, observed: Any) -> Array:
        return option.product._state(seen, observed[1])[0]

    shocks = []
    if moves is not None:
        before, after = (jax.vmap(leading, -1)(x[0], x) for x in (observed, following))
        direction = matmul(moves, jnp.sign(jnp.nan_to_num(after - before)))
        length = jnp.linalg.norm(direction)
        normal = matmul(direction / jnp.where(length > 0, length, 1), moves)
        shocks = [normal, normal**2 - (length > 0)]
    if carry is None:
        return shocks

    def surprise(observed: Any, following: Any) -> Array:
        move = jax.tree.map(jnp.subtract, following[0], carry.forward(observed[0]))
        return jax.jvp(lambda seen: leading(seen, observed), (observed[0],), (move,))[1]

    return [jax.vmap(surprise, -1)(observed, following), *shocks[1:]]


def _backwards(
    option: "Bermudan", carry: Carry | None, pilot: Pilot, other: Rule | None
) -> tuple[Rule, _Outcome, Array]:
    """The rules and their outcome. Given ``other`` rules to check, the fit is the default one.

    Also, for each date, whether any path might gain by early exercise.
    """
    basis = option._terms if option.basis is not None and other is None else None
    dates, room = pilot.dates, pilot.chunks.deflators.shape[1]

    def earlier(after: tuple[_Outcome, Any], date: Any) -> tuple[Any, Any]:
        (received, unhedged, by_other), following = after
        number, carry, other = date
        (observed, deflator, moves), is_last = pilot.on(number), number == dates - 1
        choice: Choice = jax.vmap(option._choice, (-1, None), -1)(observed, carry)
        shocks = [
            jnp.where(is_last, 0, x) for x in _shocks(option, carry, observed, following, moves)
        ]
        rule, chosen, hedge = fit_rule(
            basis,
            choice,
            received / deflator,
            shocks,
            bin_count(len(deflator), room),
            dates,
            is_last,
        )
        paid, hedge = choice.amount * deflator, hedge * deflator
        if other is not None:
            taken = jax.vmap(lambda one: exercises(other, option._terms, one), -1)(choice)
            by_other = jnp.where(taken, paid, by_other - hedge)
        received, unhedged = (jnp.where(chosen, paid, x) for x in (received - hedge, unhedged))
        tempted = (choice.amount > choice.bound).any() & ~is_last
        return (_Outcome(received, unhedged, by_other), observed), (rule, tempted)

    last = pilot.on(dates - 1)
    zero = jnp.zeros_like(last.deflators)
    start = _Outcome(zero, zero, zero), last.observed
    each = jnp.arange(room, dtype=np.int32), carry, other
    (outcome, _), (rules, tempted) = scan_rows(earlier, start, each, dates, back=True)
    return rules, outcome, tempted
