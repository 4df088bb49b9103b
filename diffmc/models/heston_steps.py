"""One step of Heston's model: from ``v`` and two normals to ``v′`` and ``Δ log(S/F)``."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import factorial

from diffmc.core.breaks import derivatives_of
from diffmc.core.special import (
    fast_exp,
    fast_log,
    log_scaled_tail,
    reciprocal,
    safe_sqrt,
    scaled_tail,
)

_ROOT_TWO_PI = (2 * np.pi) ** 0.5
SCORED_PSI = 2.2  # up to this `psi_at_zero`, the QE scheme's derivatives are wholly pathwise


def psi_at_zero(kappa: Array, theta: Array, vol_of_vol: Array) -> Array:
    """A step's variance over its squared mean, from zero. Above 1, the variance reaches zero."""
    return lax.stop_gradient(vol_of_vol**2 / (2 * kappa * theta + 1e-12))


def by_step_and_shared(steps: Any) -> tuple[Any, Any]:
    """A scheme's numbers, which have an axis for the paths, parted by whether they have steps."""
    return eqx.partition(steps, lambda x: x.ndim > 1)


def _tail(x: Array) -> Array:
    """``scaled_tail`` on the whole line."""
    far = jnp.clip(-x, 1, 12)
    return jnp.where(x < -1, fast_exp(far * far / 2) - scaled_tail(far), scaled_tail(x.clip(-1)))


class Step(NamedTuple):
    """One step's outcome.

    Attributes:
        change: Of ``log(S/F)``.
        deviation: The part of that change that the spot's own normal drives, for a unit of it.
        spread: The variance of a bridge across the step.
        ratio: A likelihood ratio, for what the derivatives of the others leave out.
        nudge: Zero, with the derivatives by which that ratio moves the variance's normal.
    """

    variance: Array
    change: Array
    deviation: Array
    spread: Array
    ratio: Array | None = None
    nudge: Array | None = None


class Euler(NamedTuple):
    """Full truncation (Lord, Koekkoek and van Dijk, 2010): a step uses ``v⁺`` for ``v``."""

    dt: Array
    kappa: Array
    theta: Array
    vol_of_vol: Array
    rho: Array
    own_weight: Array

    @staticmethod
    def over(dt: Array, kappa: Array, theta: Array, vol_of_vol: Array, rho: Array) -> "Euler":
        return Euler(dt, kappa, theta, vol_of_vol, rho, safe_sqrt(1 - rho**2))

    def __call__(self, v: Array, z_variance: Array, z_spot: Array, weighted: bool) -> Step:
        used = jnp.where(v < 0, 0, v)
        root = safe_sqrt(used * self.dt)
        pull = self.kappa * (self.theta - used) * self.dt
        shock = self.rho * z_variance + self.own_weight * z_spot
        following = v + pull + self.vol_of_vol * root * z_variance
        change = root * shock - used * self.dt / 2
        return Step(following, change, root * self.own_weight, used * self.dt)


class Milstein(NamedTuple):
    """Milstein's scheme without Lévy areas, as in Giles and Szpruch (2014).

    The mean reversion is implicit, so long steps are stable. The variance stays positive if
    ``4 κ θ ≥ ε²``; where it does not, the step is Euler's with full truncation.
    """

    euler: Euler

    @staticmethod
    def over(*arguments: Array) -> "Milstein":
        return Milstein(Euler.over(*arguments))

    def __call__(self, v: Array, z_variance: Array, z_spot: Array, weighted: bool) -> Step:
        first = self.euler(v, z_variance, z_spot, weighted)
        dt, kappa, _, eps, rho, own_weight = self.euler
        scale = jnp.where(v > 0, eps * dt / 4, 0)
        square = scale * (z_variance**2 - 1)
        following = v + (first.variance - v + eps * square) / (1 + kappa * dt)
        own = scale * own_weight * z_variance
        change = first.change + rho * square + own * z_spot
        return Step(following, change, first.deviation + own, first.spread)


class Draw(NamedTuple):
    """The QE scheme's ``v′``, in the terms of ``QuadraticExponential``, and the law it came from.

    If ``quadratic``, ``v′ − m = ε (2 cross z + ε scale (z² − 1))``. Otherwise ``v′`` is 0, or with
    probability ``1 / inverse_alive`` it is exponential.
    """

    variance: Array
    integral: Array
    m: Array
    expected: Array  # E[I]
    weight: Array  # β
    quadratic: Array
    z: Array
    cross: Array
    scale: Array
    inverse_alive: Array
    ratio: Array | None = None
    nudge: Array | None = None

    def martingale(self, u: Array, g: Array, a: Array) -> Array:
        """``2uz + gz²`` if quadratic and otherwise ``a v′``, less the log of its mean exponential.

        It is NaN where that mean is infinite.
        """
        quadratic, m, z = self.quadratic, self.m, self.z
        # Each branch's mean is finite where its room is positive; they share one log.
        room = 1 - jnp.where(quadratic, 2 * g, a * m * self.inverse_alive)
        ratio = jnp.where(quadratic, 2 * u * u, a * m) * reciprocal(room)
        log = fast_log(jnp.where(quadratic, room, 1 + ratio))
        move = jnp.where(quadratic, z * (2 * u + g * z) - ratio + log / 2, a * self.variance - log)
        return jnp.where(room > 0, move, jnp.nan)


class QuadraticExponential(NamedTuple):
    """Andersen's (2008) QE scheme, with ``ψ_c = 1.5`` and martingale correction.

    ``v′`` has the exact conditional mean ``m`` and variance ``s²``; ``ψ = s²/m²``. Then

        Δ log(S/F) = A v′ − log E[exp(A v′)] − w/2 + √w Z,    w = (1 − ρ²) I,

    with ``A = ρ (1 + κβ)/ε − ρ² β/2``. The integrated variance is ``I = E[I] + β (v′ − m)``, with
    its exact mean. The weight ``β`` gives ``∫ √v dW₁ = (1 + κβ) (v′ − m)/ε`` its exact variance,
    which is ``E[I]`` too. His trapezoid, ``β = Δ/2``, has neither unless ``κΔ`` is small.

    ``A`` grows as ``1/ε``, so the formulae below carry ``εA`` and ``s²/ε²`` instead, and hold down
    to ``ε = 0``. Where the expectation is infinite, which takes a positive ``ρ`` and a long step,
    the path is NaN and is reported.

    Once ``ε²`` is well above ``4κθ``, pathwise derivatives are heavy-tailed: they grow as a path
    nears zero, and pile up on the few that escape. So for Greeks a share of each draw's dependence
    on ``ψ`` is frozen, and comes through a likelihood ratio instead. Any share gives the same mean.
    Taking some at every step, well before zero, is far quieter than leaving it all to the atom.
    """

    # Only these two need differ from step to step. An adjoint stores each such for every path.
    span: Array  # m = v + κ (θ − v) span, and s²/ε² = span (m − κ θ span/2)
    surplus: Array  # (E[I] − s²/ε²)/κ = span² v + θ surplus
    kappa: Array
    theta: Array
    vol_of_vol: Array
    rho: Array
    shift: Array  # of a quadratic draw's normal, for each unit that ψ changes by
    severity: Array  # a share alive ** severity of the derivative of `alive` stays pathwise

    @staticmethod
    def over(
        dt: Array, kappa: Array, theta: Array, vol_of_vol: Array, rho: Array
    ) -> "QuadraticExponential":
        k = kappa * dt
        # With f = 1 − exp(−k), these are f/k and (k − f − f²/2)/k², by series where they cancel.
        small = k < 0.25
        x, y = jnp.where(small, k, 0), jnp.where(small, 1, k)
        f, n = -jnp.expm1(-y), np.arange(12, -1, -1)
        terms = (-1.0) ** n / factorial(n + 1)
        span = dt * jnp.where(small, jnp.polyval(jnp.asarray(terms), x), f / y)
        terms = terms * (2.0 ** (n + 2) - 2) / ((n + 2) * (n + 3))
        rest = jnp.where(small, x * jnp.polyval(jnp.asarray(terms), x), (y - f - f * f / 2) / y**2)
        # These two shares gave the least noise with light tails, for ψ up to 200 and five years.
        beyond = jnp.clip(psi_at_zero(kappa, theta, vol_of_vol) - SCORED_PSI, 0, 30)
        shift, severity = jnp.minimum(beyond / 5, 0.5), (beyond / 2.8) ** 1.5
        return QuadraticExponential(
            span, dt**2 * rest, kappa, theta, vol_of_vol, rho, shift, severity
        )

    @property
    def floor(self) -> Array:
        """The next variance's mean, from zero."""
        return self.theta * self.kappa * self.span

    def __call__(self, v: Array, z_variance: Array, z_spot: Array, weighted: bool) -> Step:
        draw, eps, rho = self.draw(v, z_variance, weighted), self.vol_of_vol, self.rho
        loading = rho + draw.weight * (rho * self.kappa - eps * rho**2 / 2)
        a = loading * reciprocal(jnp.where(eps > 0, eps, 1))
        correlated = draw.martingale(loading * draw.cross, loading * eps * draw.scale, a)
        w = (1 - rho**2) * draw.integral
        own = safe_sqrt(w)
        change = correlated - w / 2 + own * z_spot
        return Step(draw.variance, change, own, draw.integral, draw.ratio, draw.nudge)

    def draw(self, v: Array, z_variance: Array, weighted: bool) -> Draw:
        z, eps = z_variance, self.vol_of_vol
        m = (1 - self.kappa * self.span) * v + self.floor
        spread = self.span * (m - self.floor / 2)
        surplus = self.span**2 * v + self.theta * self.surplus
        expected = spread + self.kappa * surplus
        weight = surplus * reciprocal(jnp.maximum(spread + safe_sqrt(spread * expected), 1e-18))
        inverse_m = jnp.where(m < 1e-12, 0, reciprocal(jnp.maximum(m, 1e-12)))
        psi = eps**2 * spread * inverse_m**2
        quadratic = psi <= 1.5

        # v′ = a (b + z)², where a b² = m r and a = ε² scale.
        r = jnp.sqrt(1 - jnp.minimum(psi, 1.5) / 2)
        if weighted:
            moved = derivatives_of(lax.stop_gradient(self.shift) * jnp.minimum(psi, 1.5))
            z, shifted = z + moved, 1 - moved * (z - moved * (z * z - 1) / 2)
        share = spread * reciprocal(2 + 2 * r)
        scale, cross = share * inverse_m, safe_sqrt(share * r)
        v_quadratic = jnp.maximum(m * r + eps * z * (2 * cross + eps * scale * z), 0)

        # v′ is 0 with probability 1 − alive, and otherwise exponential with mean m / alive. The
        # uniform is Φ(z), and alive < 0.8, so v′ is 0 wherever z < −1.
        inverse_alive = (jnp.maximum(psi, 1.5) + 1) / 2
        y = jnp.maximum(z_variance, -1)
        drawn = lax.stop_gradient(inverse_alive) if weighted else inverse_alive
        excess = y * y / 2 - log_scaled_tail(y, drawn)
        if weighted:
            escapes = excess > 0
            excess, escaped = self._scored(excess, inverse_alive)
        v_exponential = m * inverse_alive * (excess if weighted else jnp.maximum(excess, 0))

        following = jnp.where(quadratic, v_quadratic, v_exponential)
        integral = jnp.maximum(expected + weight * (following - m), 0)
        law = m, expected, weight, quadratic, z, cross, scale, inverse_alive
        if not weighted:
            return Draw(following, integral, *law)
        # The ratio stretches the tail in which the normal lies, and so moves it by Mills's ratio.
        side = jnp.where(escapes, 1, -1)
        stretch = side * (escaped - 1) * _ROOT_TWO_PI * _tail(side * z_variance)
        nudge = jnp.where(quadratic, moved, stretch * (z_variance * stretch / 2 - 1))
        ratio = 1 + derivatives_of(jnp.where(quadratic, shifted, escaped))
        return Draw(following, integral, *law, ratio, nudge)

    def wholly_scored(self) -> "QuadraticExponential":
        """Second derivatives then hold too, where the normal is correlated with others."""
        return self._replace(severity=jnp.full_like(self.severity, 200))

    def _scored(self, excess: Array, inverse_alive: Array) -> tuple[Array, Array]:
        """The exponential draw, or 0, and its likelihood ratio. ``excess`` has ``alive`` frozen.

        The draws that escape are all moved by ``h``. Those that do not stand for the atom and for
        the gap from 0 to ``h``, whose mean is of second order.
        """
        frozen = lax.stop_gradient(inverse_alive)
        growth, odds = frozen * reciprocal(inverse_alive), 1 / (frozen - 1)
        h = derivatives_of(fast_exp(-lax.stop_gradient(self.severity) * fast_log(frozen)) * growth)
        gained = derivatives_of(growth * (1 - h + h * h / 2))
        escapes = excess > 0
        draw = jnp.where(escapes, excess + h, derivatives_of(odds * h * h / 2))
        return draw, 1 + gained * jnp.where(escapes, 1, -odds)
