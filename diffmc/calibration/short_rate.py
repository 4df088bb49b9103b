"""Swaps, caps and swaptions under ``HullWhite``, by formula.

A period's growth is lognormal, compounded or not (Henrard, 2004), so a caplet has Black's formula.

At a swaption's expiry its swap is a sum of lognormal bonds. Along the direction in which that sum
moves most there is one point of exercise, and the mean beyond it is in closed form (Jamshidian,
1989). Any other directions matter little, and take a few Gauss-Hermite points.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from diffmc.analytic.lognormal import lognormal_option
from diffmc.core.arrays import broadcasting, matmul, numpy_for
from diffmc.core.curve import accumulated
from diffmc.core.padding import repeating_last, rounded_up
from diffmc.core.special import safe_sqrt
from diffmc.models.correlation import root
from diffmc.models.curves.gaussian import duration_moments, durations, mean_decay
from diffmc.models.hull_white import HullWhite
from diffmc.products.swap import Swap
from diffmc.products.swaption import Swaption

_POINTS = (16, 6, 3, 3)  # for each further direction, by importance
_NEWTON_STEPS = 8
_FAR = 10.0  # standard deviations


class Periods(NamedTuple):
    """A row for each product: its unpaid periods, and what it is on them.

    Attributes:
        edges, accruals: The floating periods. A spare one has no length.
        payments, amounts: The fixed leg at a rate of one.
        known: The ``past`` or ``accrued`` of the first period, where ``running`` is 1.
        swaps, swaptions: 1 for a product of that kind. Like the next two, None if there is none.
        caps: How many calls and how many puts it has on each period.
    """

    edges: Any
    accruals: Any
    payments: Any
    amounts: Any
    known: Any
    running: Any
    swaps: Any
    swaptions: Any
    caps: Any
    compounded: Any

    @staticmethod
    def of(model: HullWhite, products: Sequence[Any]) -> "Periods":
        rows = zip(*(_row(model, product) for product in products), strict=True)
        edges, accruals, payments, amounts, known, running, *kinds = rows
        floating, fixed = (
            rounded_up(max(4, *map(len, x)), coarsely=True) for x in (accruals, amounts)
        )
        return Periods(
            np.array([repeating_last(x, floating + 1) for x in edges]),
            np.array([np.pad(x, (0, floating - len(x))) for x in accruals]),
            np.array([repeating_last(x, fixed) for x in payments]),
            np.array([np.pad(x, (0, fixed - len(x))) for x in amounts]),
            numpy_for(*known).array(known),
            np.array(running, float),
            *(np.array(x, float) if np.any(x) else None for x in kinds),
        )

    def _interest(self, model: HullWhite) -> Array:
        """Each period's, on today's curves."""
        logs = model._log_forecast(self.edges[:, :-1], self.edges[:, 1:])
        first = self.known * self.accruals[:, 0]
        if self.compounded is not None:
            overnight = jnp.diff(accumulated(model.rate, self.edges))
            logs = jnp.where(self.compounded[:, None] > 0, overnight, logs)
            grown = self.known * jnp.expm1(logs[:, 0]) + (self.known - 1)
            first = jnp.where(self.compounded > 0, grown, first)
        interest = jnp.expm1(logs)
        return interest.at[:, 0].set(jnp.where(self.running > 0, first, interest[:, 0]))

    def rates_and_annuities(self, model: HullWhite) -> tuple[Array, Array]:
        annuity = (self.amounts * _discounts(model, self.payments)).sum(1)
        floating = (self._interest(model) * _discounts(model, self.edges[:, 1:])).sum(1)
        return floating / annuity, annuity

    @broadcasting
    def prices(self, model: HullWhite, strike: Array, sign: Array) -> Array:
        total = jnp.zeros(len(sign))
        if self.swaps is not None:
            rate, annuity = self.rates_and_annuities(model)
            total += self.swaps * sign * annuity * (rate - strike)
        if self.swaptions is not None:
            each = jax.vmap(functools.partial(_swaption, model))
            amounts = self.amounts * strike[:, None]
            total += self.swaptions * each(self.edges, self.payments, amounts, sign)
        if self.caps is not None:
            terms = 1 + self._interest(model), 1 + strike[:, None] * self.accruals
            deviation = safe_sqrt(self._variances(model))
            weights = (self.accruals > 0) * _discounts(model, self.edges[:, 1:])
            for held, kind in zip(self.caps.T, ("call", "put"), strict=True):
                total += held * (weights * lognormal_option(*terms, deviation, kind)).sum(1)
        return total

    def _variances(self, model: HullWhite) -> Array:
        """Of the logarithm of each period's growth."""
        starts, ends = self.edges[:, :-1], self.edges[:, 1:]
        spans = durations(model._reversions, ends - starts)
        variance = (_outer(spans) * _covariance(model, starts)).sum((-2, -1))
        if self.compounded is None:
            return variance
        return variance + self.compounded[:, None] * _variance_within(model, starts, ends)


def _row(model: HullWhite, product: Any) -> tuple[Any, ...]:
    if isinstance(product, Swaption):
        floating, fixed = product._legs(model, product.expiry, "expiry")
        legs = floating.edges, np.diff(floating.edges), fixed.payments, fixed.amounts
        return *legs, 0.0, False, False, True, (False, False), False
    floating, is_swap, known = product._coupons(model), isinstance(product, Swap), product._known
    fixed = product._fixed(model) if is_swap else floating
    legs = floating.edges.clip(0), floating.accruals, fixed.edges[1:], fixed.accruals
    past = (0.0, False) if known is None else (known, product._start <= 0)
    held = [product.kind in (kind, "straddle") for kind in ("call", "put")]
    return *legs, *past, is_swap, False, held, product.compounded


def _discounts(model: HullWhite, dates: Any) -> Array:
    return jnp.exp(-accumulated(model.rate, dates))


def _outer(x: Array) -> Array:
    return x[..., None] * x[..., None, :]


def _pieces(model: HullWhite, start: Any, end: Any) -> tuple[Array, Array, Array]:
    """For each stretch of constant vol: its length, the time left after it, and the covariance."""
    knots, end = jnp.asarray(model._knots, float), jnp.asarray(end)[..., None]
    cuts = jnp.concatenate([jnp.zeros(1), knots, jnp.full(1, jnp.inf)])
    vols, mixing = model._vols_at(cuts[1:]), root(model.correlation, model._size)
    cuts = jnp.clip(cuts, jnp.asarray(start)[..., None], end)
    return jnp.diff(cuts), end - cuts[..., 1:], _outer(vols) * matmul(mixing, mixing.T)


def _covariance(model: HullWhite, dates: Any) -> Array:
    """Of the factors."""
    (lengths, left, rates), reversion = _pieces(model, 0.0, dates), model._reversions
    lengths, left = lengths[..., None, None], left[..., None, None]
    speed = reversion[:, None] + reversion
    return (rates * lengths * mean_decay(speed * lengths) * jnp.exp(-speed * left)).sum(-3)


def _variance_within(model: HullWhite, start: Any, end: Any) -> Array:
    """Of the short rate's integral from ``start`` to ``end``, given the factors at ``start``."""
    (lengths, left, rates), reversion = _pieces(model, start, end), model._reversions
    mean, spread = duration_moments(reversion, lengths)
    scale = lengths[..., None] * jnp.exp(-reversion * left[..., None])
    squares = _outer(durations(reversion, left) + scale * mean) + _outer(scale) * spread
    return (rates * lengths[..., None, None] * squares).sum((-3, -2, -1))


@functools.cache
def _points(directions: int) -> tuple[np.ndarray, np.ndarray]:
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in _POINTS[:directions]]
    nodes, weights = (np.array(list(itertools.product(*(r[i] for r in rules)))) for i in range(2))
    return nodes, weights.prod(1) / weights.prod(1).sum()


def _turned(values: Array, loadings: Array) -> Array:
    """The loadings on normals of which the first raises the values' sum, and the rest follow it.

    Any rotation would give the same mean, so it needs no derivative.
    """
    own, values = lax.stop_gradient((loadings, values))
    if own.shape[1] == 1:
        return jnp.where((values * own[:, 0]).sum() < 0, -loadings, loadings)
    own /= jnp.maximum(abs(own).max(), jnp.finfo(own.dtype).tiny)
    slope = matmul(values, own)
    slope = jnp.where((slope**2).sum() > 0, slope, 1)
    slope /= jnp.linalg.norm(slope)
    rest = own - matmul(own, slope)[:, None] * slope
    spread = matmul(rest.T * abs(values), rest)
    others = jnp.linalg.eigh(spread + (1 + jnp.trace(spread)) * _outer(slope))[1][:, -2::-1]
    return matmul(loadings, jnp.column_stack([slope, others[:, : len(_POINTS)]]))


def _boundary(values: Array, loadings: Array) -> Array:
    """For each row, where ``Σ values exp(loadings z − loadings² / 2)`` rises through zero.

    The logarithm of what is received over what is paid is nearly a straight line in ``z``.
    """
    tiny, far = jnp.finfo(values.dtype).tiny ** 0.5, _FAR + abs(lax.stop_gradient(loadings)).max()

    def newton(z: Array, values: Array, loadings: Array) -> Array:
        exponents = loadings * (z[:, None] - loadings / 2)
        terms = values * jnp.exp(exponents - lax.stop_gradient(exponents.max(1, keepdims=True)))
        sides = jnp.stack([jnp.maximum(terms, 0), jnp.maximum(-terms, 0)])
        totals = sides.sum(2) + tiny
        slopes = lax.stop_gradient((sides * loadings).sum(2) / totals)
        step = (jnp.log(totals[0]) - jnp.log(totals[1])) / jnp.maximum(slopes[0] - slopes[1], tiny)
        return jnp.where(abs(z - step) < far, z - step, -jnp.sign(step) * far)

    fixed = lax.stop_gradient((values, loadings))
    z = lax.fori_loop(0, _NEWTON_STEPS, lambda _, z: newton(z, *fixed), jnp.zeros(len(values)))
    return newton(z, values, loadings)  # which gives the root its own derivative, for gammas


def _swaption(model: HullWhite, edges: Array, payments: Array, fixed: Array, sign: Array) -> Array:
    expiry, (dates, amounts) = edges[0], model._floating_flows(edges)
    dates = jnp.concatenate([dates, payments])
    values = jnp.concatenate([amounts, -fixed]) * _discounts(model, dates)
    covariance, limits = _covariance(model, expiry), jnp.finfo(values.dtype)
    # A factor with no vol, or one that copies another, would leave it singular.
    lift = 16 * limits.eps * jnp.trace(covariance) + limits.tiny**0.5
    mixing = jnp.linalg.cholesky(covariance + lift * jnp.eye(model._size))
    loadings = _turned(values, -matmul(durations(model._reversions, dates - expiry), mixing))
    (nodes, weights), first, rest = _points(model._size - 1), loadings[:, 0], loadings[:, 1:]
    values = values * jnp.exp(matmul(jnp.asarray(nodes), rest.T) - (rest**2).sum(1) / 2)
    chances = ndtr(sign * (first - _boundary(values, first)[:, None]))
    return sign * matmul(jnp.asarray(weights), (values * chances).sum(1))
