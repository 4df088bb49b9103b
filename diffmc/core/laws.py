"""The law of a spot given all but its last move, and the expectations that it has in closed form.

Taking them in place of the move itself turns a jump into a smooth function, without bias.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.breaks import indicator, with_derivatives
from diffmc.core.special import normal_density, quantile


def coordinate(level: Array, log: bool) -> Array:
    """A level of the spot as one of the simulated quantity. A lognormal spot is never ≤ 0."""
    return jnp.log(jnp.maximum(level, jnp.finfo(level.dtype).tiny ** 0.5)) if log else level


class Law(eqx.Module):
    """On one path, the spot or its logarithm is ``mean + loadings · normals``.

    The normals are independent of everything up to the observable's ``start``, and of the rest.

    Attributes:
        origin: The value on the ``start`` date, if the move from there is independent of the spot's
            past; otherwise None, and the law is that of the last time step.
        values: Whether the engine wants prices conditioned too, and not only their derivatives.
    """

    mean: Float[Array, "*shape"]
    loadings: Float[Array, "*shape factors"]
    normals: Float[Array, "*dates factors"]
    origin: Float[Array, "*shape"] | None
    log: bool = eqx.field(static=True)
    values: bool = eqx.field(static=True, default=False)
    # Any likelihood ratio in the date's deflator, and whether it holds so much of the derivatives
    # that even a continuous payoff should be conditioned.
    _likelihood: Float[Array, "*shape"] | None = None
    _scored: Float[Array, "*shape"] | None = None

    def _estimate(self, sampled: Array, conditioned: Array) -> Array:
        """The estimate that the engine wants, of two that have the same mean."""
        return conditioned if self.values else self._for_derivatives(sampled, conditioned)

    def _for_derivatives(self, sampled: Array, conditioned: Array) -> Array:
        """``sampled``, with the derivatives of ``conditioned``."""
        amount = with_derivatives(sampled, conditioned)
        if self._likelihood is None or self._likelihood.ndim:
            return amount
        # The deflator's score is then multiplied by the conditioned amount, not the sampled one.
        return amount + lax.stop_gradient(conditioned - sampled) * (1 - 1 / self._likelihood)

    def beyond(self, level: Array, sign: int) -> tuple[Array, Array]:
        """``E[1]`` and ``E[S]`` over ``S > level``, or for a negative sign over ``S ≤ level``."""
        gap, deviation = self.mean - coordinate(level, self.log), self.loadings[..., 0]
        random = deviation > 0
        d = sign * gap / jnp.where(random, deviation, 1)
        certain = indicator(gap) if sign > 0 else 1 - indicator(gap)
        chance = jnp.where(random, ndtr(d), certain)
        if self.log:
            share = jnp.where(random, ndtr(d + sign * deviation), certain)
            return chance, jnp.exp(self.mean + deviation**2 / 2) * share
        return chance, self.mean * chance + sign * deviation * normal_density(d)

    def splits(self, count: int) -> Float[Array, "count *shape"]:
        """``count`` draws of the spot on one date, each with its exact law.

        They are a lattice that the path's own normals shift, so they need no more random numbers
        and spread more evenly than independent ones. The lattice's first axis is regular, and the
        others are Kronecker sequences.
        """
        factors = len(self.normals)
        root = np.roots(np.r_[1, np.zeros(factors - 1), -1, -1]).real.max()
        steps = np.r_[1 / count, root ** -np.arange(1.0, factors)]
        uniform = (ndtr(self.normals) + jnp.asarray(np.outer(np.arange(count), steps) % 1)) % 1
        edge = jnp.finfo(uniform.dtype).eps
        normals = quantile(jnp.maximum(uniform, edge), jnp.maximum(1 - uniform, edge))
        draws = self.mean + matmul(normals, self.loadings.T)
        return jnp.exp(draws) if self.log else draws
