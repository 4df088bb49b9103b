"""European options from a characteristic function, for Heston's, Merton's and Bates's models.

The formula is Lewis's (2001), less that of a Black-Scholes model with the same mean variance. As in
Andersen and Lake (2018), the integral runs along a ray that damps its oscillation, by a
double-exponential rule. So a fixed set of nodes serves short expiries and far strikes alike.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.analytic.lognormal import Kinds, forward_and_discount, lognormal_option
from diffmc.core.arrays import broadcasting
from diffmc.core.checked import PLAUSIBLE_VOL, checked_array
from diffmc.core.curve import Curve, knots_of
from diffmc.core.inputs import Numbers, as_choices, check_rank, concrete
from diffmc.core.modules import edited
from diffmc.core.piecewise import Piecewise, values_at

_SPACING = 1 / 14
_T = np.arange(-3.3, 7.5, _SPACING)
_REFINEMENT = 48
_SETTLED = 1e-5  # of the forward: how closely the odd and the even nodes must agree
_BOUNDS: dict[str, Any] = {name: {"at_least": 0} for name in ("kappa", "theta", "vol_of_vol")}
_BOUNDS["rho"] = {"at_least": -1, "at_most": 1}
_SLOPE = math.tan(math.pi / 12)


class _Part(NamedTuple):
    """An independent part of ``log(S(T)/F)``, whose exponential has mean 1.

    Attributes:
        exponent: The logarithm of its characteristic function, on a last axis of arguments.
        variance: About its variance.
        phase: Far out, its characteristic function turns at minus this rate.
        steepest: The largest slope of a ray on which it stays bounded.
    """

    exponent: Callable[[Array], Array]
    variance: Array
    phase: Any = 0.0
    steepest: Any = _SLOPE


def _last(*arrays: Array) -> list[Array]:
    return [x[..., None] for x in arrays]


def _lognormal(variance: Array) -> _Part:
    return _Part(lambda z: -variance[..., None] * z * (z + 1j) / 2, variance)


def _pieces(time: Array, **given: Numbers | Piecewise) -> list[Array]:
    """The lengths of the periods before ``time`` in which all are constant, and then their values.

    Each has a first axis over the periods.
    """
    knots = jnp.sort(jnp.concatenate([jnp.asarray(knots_of(x), float) for x in given.values()]))
    edges = jnp.concatenate([jnp.zeros(1), knots, jnp.full(1, jnp.inf)])

    def values(name: str, x: Numbers | Piecewise) -> Array:
        if not isinstance(x, Piecewise):
            return values_at(checked_array(name, x, **_BOUNDS[name]), edges[1:])
        own = checked_array(name, x.values, **_BOUNDS[name])
        check_rank(f"{name}.values", own.shape, [1])
        return values_at(edited(x, values=own), edges[1:])

    lengths = jnp.diff(jnp.minimum(edges.reshape(-1, *[1] * time.ndim), time), axis=0)
    return [lengths, *itertools.starmap(values, given.items())]


def _through(step: Callable[[Any, Any], Any], start: Any, pieces: list[Array], back: bool) -> Any:
    """``step`` applied for each piece in turn."""
    if len(pieces[0]) == 1:
        return step(start, [x[0] for x in pieces])
    shapes = jax.eval_shape(step, start, [x[0] for x in pieces])
    start = jax.tree.map(lambda x, like: jnp.full(like.shape, x, like.dtype), start, shapes)
    return lax.scan(lambda state, piece: (step(state, piece), None), start, pieces, reverse=back)[0]


def _stochastic(time: Array, v0: Numbers, **parameters: Numbers | Piecewise) -> _Part:
    """The exponent is ``C + D v0``. Both run back from expiry, from one piece to the next."""
    v0, pieces = checked_array("v0", v0, at_least=0), _pieces(time, **parameters)
    pieces[1] += 1e-12

    def exponent(z: Array) -> Array:
        """In a form that has no branch cut to cross, and no division by the vol of vol."""
        q = z * (z + 1j)

        def earlier(later: tuple[Array, Array], piece: list[Array]) -> tuple[Array, Array]:
            (c, d), (t, pull, level, e, r) = later, _last(*piece)
            beta = pull - 1j * r * e * z
            root = jnp.sqrt(beta * beta + e * e * q)
            m, y = -q / (beta + root), jnp.expm1(-root * t) / (2 * root)
            x = e * e * (d - m) * y
            small = abs(x) < 1e-5
            ratio = jnp.where(small, 1 - x / 2 + x * x / 3, jnp.log1p(x) / jnp.where(small, 1, x))
            c += pull * level * (m * t - 2 * (d - m) * y * ratio)
            return c, (d + y * (q + d * (beta + root))) / (1 + x)

        c, d = _through(earlier, (0.0, 0.0), pieces, back=True)
        return c + v0[..., None] * d

    def later(state: tuple[Array, ...], piece: list[Array]) -> tuple[Array, ...]:
        (mean, total, phase), (t, kappa, theta, eps, rho) = state, piece
        gone = -jnp.expm1(-kappa * t) * (mean - theta)
        turn = rho * kappa * theta * t / jnp.maximum(eps, 1e-12)
        return mean - gone, total + theta * t + gone / kappa, phase + turn

    first = pieces[4][0] * v0 / jnp.maximum(pieces[3][0], 1e-12)
    return _Part(exponent, *_through(later, (v0, 0.0, first), pieces, back=False)[1:])


def _jumps(time: Array, intensity: Numbers, log_mean: Numbers, log_std: Numbers) -> _Part:
    count = time * checked_array("jump_intensity", intensity, at_least=0)
    mean = checked_array("jump_log_mean", log_mean)
    std = checked_array("jump_log_std", log_std, at_least=0)
    drift = count * jnp.expm1(mean + std**2 / 2)

    def exponent(z: Array) -> Array:
        n, mu, sigma, pull = _last(count, mean, std, drift)
        return n * jnp.expm1(1j * z * mu - (sigma * z) ** 2 / 2) - 1j * z * pull

    steepest = jnp.minimum(_SLOPE, std / (abs(mean) + 1e-12) / jnp.sqrt(1 + 2 * count))
    return _Part(exponent, count * (mean**2 + std**2), drift, steepest)


def _price(
    forward: Array, strike: Numbers, kind: Kinds, diffusion: _Part, jumps: _Part | None
) -> Array:
    kind, strike = as_choices("kind", kind, ("call", "put")), checked_array("strike", strike)
    parts = [diffusion] if jumps is None else [diffusion, jumps]
    variance = lax.stop_gradient(sum(part.variance for part in parts))
    certain = (variance <= 0) | (strike <= 0)
    variance = jnp.where(certain, 1, variance)
    moneyness = jnp.log(forward / jnp.where(certain, forward, strike))
    nearer = moneyness - (0 if jumps is None else jumps.phase)
    agree = (moneyness * nearer > 0) & (moneyness * (nearer - diffusion.phase) > 0)
    slope = lax.stop_gradient(jnp.where(agree, jnp.sign(moneyness) * parts[-1].steepest, 0))
    ray = ((1 + 1j * slope) / jnp.sqrt(variance))[..., None]

    def terms(shift: Any) -> Array:
        """Those of the rule whose nodes are moved by that share of their spacing."""
        xp = jnp if isinstance(shift, Array) else np
        t = _T + shift * _SPACING
        nodes = xp.exp(t - xp.exp(-t))
        u, weights = ray * nodes, _SPACING * nodes * (1 + xp.exp(-t))
        turn, z = 1j * u * moneyness[..., None], u - 0.5j
        own = jnp.exp(turn + sum(part.exponent(z) for part in parts))
        gap = jnp.exp(turn + _lognormal(variance).exponent(z)) - own
        return (ray * gap / (u * u + 0.25) * weights).real

    def refined() -> Array:
        shifts = jnp.arange(_REFINEMENT) / _REFINEMENT
        return lax.map(jax.checkpoint(lambda shift: terms(shift).sum(-1)), shifts).mean(0)

    each = terms(0.0)
    integral = each.sum(-1)
    if jumps is not None:
        # Jumps of nearly one size, with little diffusion, give the integrand narrow peaks.
        rough = (abs(each[..., ::2].sum(-1) - each[..., 1::2].sum(-1)) > _SETTLED).any()
        if concrete(rough) is None:
            integral = lax.cond(rough, refined, lambda: each.sum(-1))
        elif rough:
            integral = refined()
    black = lognormal_option(forward, strike, jnp.where(certain, 0, jnp.sqrt(variance)), kind)
    return black + jnp.where(certain, 0, forward * jnp.exp(-moneyness / 2) * integral / math.pi)


@broadcasting
def heston(
    *,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    v0: Numbers,
    kappa: Numbers | Piecewise,
    theta: Numbers | Piecewise,
    vol_of_vol: Numbers | Piecewise,
    rho: Numbers | Piecewise,
    rate: Numbers | Curve,
    dividend: Numbers | Curve = 0.0,
    kind: Kinds = "call",
) -> Array:
    """The price of a European option under ``Heston``. The numbers and ``kind`` broadcast."""
    own = {"v0": v0, "kappa": kappa, "theta": theta, "vol_of_vol": vol_of_vol, "rho": rho}
    forward, discount = forward_and_discount(
        spot, expiry, rate, dividend, strike=strike, kind=kind, **own
    )
    return discount * _price(
        forward, strike, kind, _stochastic(checked_array("expiry", expiry), **own), None
    )


@broadcasting
def merton(
    *,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    vol: Numbers,
    rate: Numbers | Curve,
    jump_intensity: Numbers,
    jump_log_mean: Numbers,
    jump_log_std: Numbers,
    dividend: Numbers | Curve = 0.0,
    kind: Kinds = "call",
) -> Array:
    """The price of a European option under ``Merton``. The numbers and ``kind`` broadcast."""
    sizes = {"intensity": jump_intensity, "log_mean": jump_log_mean, "log_std": jump_log_std}
    forward, discount = forward_and_discount(
        spot, expiry, rate, dividend, strike=strike, kind=kind, vol=vol, **sizes
    )
    time = checked_array("expiry", expiry)
    variance = checked_array("vol", vol, above=0, plausible=PLAUSIBLE_VOL) ** 2 * time
    return discount * _price(forward, strike, kind, _lognormal(variance), _jumps(time, **sizes))


@broadcasting
def bates(
    *,
    spot: Numbers,
    strike: Numbers,
    expiry: Numbers,
    v0: Numbers,
    kappa: Numbers | Piecewise,
    theta: Numbers | Piecewise,
    vol_of_vol: Numbers | Piecewise,
    rho: Numbers | Piecewise,
    rate: Numbers | Curve,
    jump_intensity: Numbers,
    jump_log_mean: Numbers,
    jump_log_std: Numbers,
    dividend: Numbers | Curve = 0.0,
    kind: Kinds = "call",
) -> Array:
    """The price of a European option under ``Bates``. The numbers and ``kind`` broadcast."""
    own = {"v0": v0, "kappa": kappa, "theta": theta, "vol_of_vol": vol_of_vol, "rho": rho}
    sizes = {"intensity": jump_intensity, "log_mean": jump_log_mean, "log_std": jump_log_std}
    forward, discount = forward_and_discount(
        spot, expiry, rate, dividend, strike=strike, kind=kind, **own, **sizes
    )
    time = checked_array("expiry", expiry)
    return discount * _price(forward, strike, kind, _stochastic(time, **own), _jumps(time, **sizes))
