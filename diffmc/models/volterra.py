"""The Volterra process ``Y(t) = √(2H) ∫₀ᵗ (t − s)^(H − ½) dW(s)``, given the increments of ``W``.

With ``α = ½ − H``, the kernel is a mixture of exponentials (Carmona and Coutin, 1998):

    t^(−α) = ∫ exp(−x t) x^α d log x / Γ(α).

The trapezoidal rule in ``log x`` makes ``Y`` a sum of a few Ornstein-Uhlenbeck factors. So a step
costs the same however many came before it, on any grid. The rates ``x`` depend on the grid alone,
and ``H`` only on the weights. The rule's terms beyond either end are summed in closed form.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from diffmc.core.arrays import prepend
from diffmc.core.grid import Times

TERMS = 12  # the first does not decay
_SLOWEST, _FASTEST = 0.15, 5.0  # rates, times the horizon and times the shortest step
_SHORTEST = 1e-6  # as a share of the horizon; the rates would lie too far apart for a shorter step


class Law(NamedTuple):
    """Of ``Y``'s mean over each step, or of its value at each step's end.

    Attributes:
        weights: Of the factors.
        known: The variance of their sum.
        whole: That of ``Y`` itself, in the step's middle or at its end.
    """

    weights: Float[Array, " terms"]
    known: Float[Array, " steps"]
    whole: Float[Array, " steps"]


def _mean_decay(x: Array) -> Array:
    """``(1 − exp(−x)) / x``."""
    small = abs(x) < 1e-2
    safe = jnp.where(small, 1, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
    return jnp.where(small, series, -jnp.expm1(-safe) / safe)


class Factors(NamedTuple):
    """In a step each factor is multiplied by ``decay``, and gains ``mean × √Δ × z``."""

    rates: Float[Array, " terms-1"]
    dt: Float[Array, " steps"]
    decay: Float[Array, "steps terms"]
    mean: Float[Array, "steps terms"]

    @staticmethod
    def on(dt: Times) -> "Factors":
        dt = jnp.asarray(dt)
        horizon = jnp.maximum(dt.sum(), 1e-12)
        shortest = jnp.min(dt, where=dt > 0, initial=jnp.inf).clip(_SHORTEST * horizon, horizon)
        rates = jnp.geomspace(_SLOWEST / horizon, _FASTEST / shortest, TERMS - 1)
        exponents = dt[:, None] * jnp.append(0, rates)
        return Factors(rates, dt, jnp.exp(-exponents), _mean_decay(exponents))

    def _weights(self, hurst: Array, smoothing: int) -> Array:
        """A fast factor's effect falls as its rate to the power ``−smoothing``."""
        alpha, spacing = 0.5 - hurst, jnp.log(self.rates[1] / self.rates[0])
        scale = jnp.sqrt(2 * hurst) * self.rates**alpha * jnp.exp(-gammaln(1 + alpha))
        weights = scale * alpha * spacing
        # The slower terms are a constant and more of the slowest, with the same value and slope.
        slower = scale[0] / _mean_decay(-alpha * spacing)
        more = weights[0] / jnp.expm1((1 + alpha) * spacing)
        faster = weights[-1] / jnp.expm1((smoothing - alpha) * spacing)
        return jnp.append(slower - more, weights.at[0].add(more).at[-1].add(faster))

    def laws(self, hurst: Array) -> tuple[Law, Law]:
        """Those of the steps' means, and of their ends."""
        over, at = self._weights(hurst, 2), self._weights(hurst, 1)

        def advance(covariance: Array, step: tuple[Array, ...]) -> Any:
            dt, decay, mean = step
            following = covariance * jnp.outer(decay, decay) + dt * jnp.outer(mean, mean)
            before = (covariance * jnp.outer(over * mean, over * mean)).sum()
            return following, (before, (following * jnp.outer(at, at)).sum())

        before, after = lax.scan(advance, jnp.zeros((TERMS, TERMS)), self[1:])[1]
        ends = jnp.cumsum(self.dt).clip(1e-30)
        return (
            Law(over, before, (ends - self.dt / 2) ** (2 * hurst)),
            Law(at, after, ends ** (2 * hurst)),
        )

    def within(self, hurst: Array) -> tuple[Array, Array]:
        """The weight of a step's own normal in its mean, which the factors leave out.

        Also half the variance of ``Y(t) − Y(s)`` (Mandelbrot and van Ness, 1968), averaged over the
        times in a step with the kernel as their weight.
        """
        power = self.dt.clip(1e-30) ** hurst * (self.dt > 0)
        first, third = ((x + 0.5) * (x + 1.5) for x in (hurst, 3 * hurst))
        unit = jnp.exp(2 * gammaln(hurst + 0.5) - gammaln(2 * hurst)) / jnp.sin(np.pi * hurst)
        return jnp.sqrt(2 * hurst) * power / first, unit * power**2 * first / third / 2

    def _summed(self, weights: Array, z: Array, late: bool) -> Array:
        """If ``late``, each step sees the factors as it begins, and takes their mean decay."""

        def advance(factors: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            decay, mean, increment, share = step
            factors = decay * factors + mean * increment  # first, so that XLA need not copy them
            terms = weights * share * factors
            return factors, sum(terms[1:], terms[0])

        steps: Any = self.decay[..., None], self.mean[..., None], jnp.sqrt(self.dt)[:, None] * z
        share = steps[1] if late else jnp.ones_like(steps[1])
        steps = [prepend(0, x)[:-1] for x in steps] if late else steps
        return lax.scan(advance, jnp.zeros((TERMS, z.shape[-1])), (*steps, share))[1]

    def over_steps(self, weights: Array, z: Array) -> Array:
        """What the earlier steps give to each step's mean."""
        return self._summed(weights, z, late=True)

    def at_ends(self, weights: Array, z: Array) -> Array:
        return self._summed(weights, z, late=False)
