"""When to exercise: a rule for one date, and how it is fitted.

What a path goes on to receive is regressed on its state (Longstaff and Schwartz, 2001). With many
dates, exercise gains only a day's interest or dividend, so the fit must be very sharp:

- The paths are hedged, by a ratio that comes from the same regression (Potters, Bouchaud and
  Sestovic, 2001). A hedge has a mean of zero, and takes out most of the noise.
- The gain from exercise is fitted by a straight line in each of many bins of the state's first
  entry (after Bouchard and Warin, 2012), which follows a payoff however far it grows.
- Further terms bring in the second entry, and through a regression over all bins, the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from diffmc.core.doubts import Doubt, flag
from diffmc.core.padding import rounded_up
from diffmc.exercise.carry import Carry
from diffmc.exercise.regressions import (
    Basis,
    Mask,
    Paths,
    Place,
    Regression,
    bin_edges,
    default_basis,
    in_bins,
    place,
    regress,
    regress_in_bins,
    squashed,
)

_MOST_CORRECTED = 0.015  # a correction of 2.4% has been seen to leave a bias of 0.2%


class Choice(NamedTuple):
    """What exercise pays, the state that decides, and the least that going on can be worth."""

    amount: Float[Array, "*paths"]
    state: Float[Array, "state *paths"]
    bound: Float[Array, "*paths"]


class BinnedGain(eqx.Module):
    """The gain from exercise. ``overall`` is a fit to all bins, in units of ``amount + size``."""

    edges: Float[Array, "*dates bins+1"]
    coefficients: Float[Array, "*dates terms bins"]
    overall: Regression | None
    size: Float[Array, "*dates"]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the states that it was fitted to."""
        return (*self.size.shape, 1) if self.overall is None else self.overall.centre.shape

    def __call__(self, choice: Choice) -> Array:
        where = place(self.edges, choice.state[0])
        terms = [jnp.ones(()), where.along]
        if self.overall is not None:
            relative = self.overall(default_basis, choice.state)
            terms += _further_terms(self.overall, relative, choice, self.size)
        return in_bins(self.coefficients, where.bin, terms)


def _further_terms(
    overall: Regression, relative: Array, choice: Choice, size: Array
) -> list[Array]:
    """What a bin's fit takes from the state's other entries."""
    second = squashed((choice.state[1] - overall.centre[1]) / overall.spread[1])
    return [term * (choice.amount + size) for term in (relative, second, second**2)]


# With a user's basis, the rule is the regression of the value of going on.
Rule = BinnedGain | Regression


class Policy(eqx.Module):
    """A rule for each date, the assets' carry where it is known, and 1 if the fit is poor.

    ``corrected`` is the share of the value that an ``American``'s correction makes.
    """

    rules: Rule
    carry: Carry | None
    poor: Array
    corrected: Array | None = None

    @property
    def doubts(self) -> Array:
        coarse = self.corrected is not None and self.corrected > _MOST_CORRECTED
        return flag(Doubt.POOR_EXERCISE, self.poor > 0) | flag(Doubt.FEW_EXERCISE_DATES, coarse)

    def _by_date(self, fn: Callable[[Array], Any]) -> "Policy":
        """With ``fn`` applied to each array that runs over the dates."""
        rules, carry = jax.tree.map(fn, (self.rules, self.carry))
        return Policy(rules, carry, self.poor, self.corrected)


def exercises(rule: Rule, basis: Basis, choice: Choice) -> Array:
    """On one date and one path."""
    gain = (
        rule(choice) if isinstance(rule, BinnedGain) else choice.amount - rule(basis, choice.state)
    )
    return (gain > 0) & (choice.amount > choice.bound)


def bin_count(paths: int, dates: int) -> int:
    """An even number. With few dates the gain is smooth, and wide bins have less noise.

    It follows the rounded count of dates, so that padding leaves it as it is.
    """
    return 2 * round(
        min(max((0.85 * rounded_up(dates)) ** 0.75, 6), 32, max(paths**0.5 / 6, 6)) / 2
    )


def fit_rule(
    basis: Basis | None,
    choice: Choice,
    later: Paths,
    shocks: list[Paths],
    bins: int,
    dates: int | Array,
    is_last: Array,
) -> tuple[Rule, Mask, Paths]:
    """The rule, the paths on which it exercises, and what each path's hedge pays.

    ``later`` is what a path receives if it goes on, in this date's money. The ``shocks`` have means
    of zero in every state. The first is like the move of the state's first entry up to the next
    date.
    """
    amount, states, bound = choice
    sound = jnp.isfinite(amount + later + sum(shocks) + states.sum(0))
    used, gain, x = sound & (amount > 0), amount - later, states[0]
    size = jnp.where(used, amount, 0).sum() / jnp.maximum(used.sum(), 1)
    scale = jnp.where(used, amount, 0) + jnp.where(size > 0, size, 1)
    weight = sound / scale

    # Paths out of the money have bins of their own, for the sake of their hedge.
    edges, others = jax.vmap(lambda own: bin_edges(x, own, bins))(jnp.stack([used, sound & ~used]))
    others = others if bins < 16 else others[::2]
    inside, outside = place(edges, x), place(others, x)
    where = Place(
        jnp.where(used, inside.bin, bins + outside.bin),
        jnp.where(used, inside.along, outside.along),
    )
    terms, hedges = [jnp.ones_like(x), where.along], [shocks[0] * where.along, *shocks]
    coefficients, error = regress_in_bins(
        terms + hedges, gain, weight, where.bin, bins + len(others) - 1
    )
    hedge = -in_bins(coefficients[2:], where.bin, hedges)
    gain += hedge

    if basis is not None:
        regression, going_on = _value_of_going_on(basis, choice, later - hedge, used, is_last)
        return regression, used & (amount > going_on) & (amount > bound), hedge

    overall, coefficients, error = None, coefficients[:2, :bins], error[:bins]
    if len(states) > 1:
        overall, relative, _ = regress(default_basis, states, gain / scale, used)
        terms += _further_terms(overall, relative, choice, size)
        coefficients, error = regress_in_bins(terms, gain, used * weight, where.bin, bins)
    # With many dates a wrong wait is soon put right, while noise has many chances to cause a wrong
    # exercise. So the gain must exceed up to one standard error. A fit in several entries already
    # tends to wait too long, and needs less of that.
    caution = jnp.minimum(dates / (100 if overall is None else 500), 1)
    coefficients = coefficients.at[0].add(-jnp.where(error < jnp.inf, caution * error, jnp.inf))
    # On the last date there is nothing to wait for.
    coefficients = jnp.where(is_last, jnp.zeros_like(coefficients).at[0].set(1), coefficients)
    chosen = used & (in_bins(coefficients, where.bin, terms) > 0) & (amount > bound)
    return BinnedGain(edges, coefficients, overall, size), chosen, hedge


def _value_of_going_on(
    basis: Basis, choice: Choice, later: Paths, used: Mask, is_last: Array
) -> tuple[Regression, Paths]:
    fit, values, enough = regress(basis, choice.state, later, used)
    # Today there is one state, and no slope to learn. Its choice must survive a small move.
    today = jnp.isinf(fit.spread).all()
    waits = ~enough | today & (jnp.where(used, later - choice.amount, 0).sum() >= 0)
    shrink = jnp.where(today, 0.75, 1)
    floor = jnp.where(waits & ~is_last, jnp.finfo(later.dtype).max / 4, 0)
    fit = Regression(fit.centre, fit.spread, shrink * fit.coefficients, floor)
    return fit, floor + shrink * values
