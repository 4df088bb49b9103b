"""Proposals: densities ``q`` to draw from in place of the standard normal ``φ``."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.functions import Call, Setting, UserFunction
from diffmc.core.inputs import as_tree
from diffmc.core.special import normal_below, quantile
from diffmc.sampling.rotations import Columns

Rotate = Callable[[Columns], Columns]


class Proposal(eqx.Module):
    @abc.abstractmethod
    def _sample(self, x: Columns, rotate: Rotate) -> Columns:
        """Draws from ``q``, made from standard normals that must pass through ``rotate`` once."""

    @abc.abstractmethod
    def _log_weight(self, z: Columns) -> Float[Array, " paths"]:
        """``log φ(z) − log q(z)``."""


def shift_log_weights(shifts: Float[Array, "count dim"], z: Columns) -> Array:
    return (shifts**2).sum(-1)[..., None] / 2 - matmul(shifts, z)


class Shift(Proposal):
    """``N(μ, I)``: the exponential tilt of the normal by ``μ``."""

    shift: Float[Array, " dim"]

    def _sample(self, x: Columns, rotate: Rotate) -> Columns:
        return rotate(x) + self.shift[:, None]

    def _log_weight(self, z: Columns) -> Array:
        return shift_log_weights(self.shift, z)


class ShiftScale(Proposal):
    """A shifted normal whose standard deviation is ``scale`` along one unit ``axis``."""

    shift: Float[Array, " dim"]
    scale: Float[Array, ""]
    axis: Float[Array, " dim"]

    def _sample(self, x: Columns, rotate: Rotate) -> Columns:
        y = rotate(x)
        stretch = (self.scale - 1) * matmul(self.axis, y)
        return y + self.axis[:, None] * stretch + self.shift[:, None]

    def _log_weight(self, z: Columns) -> Array:
        along = matmul(self.axis, z) - matmul(self.axis, self.shift)
        stretched = jnp.log(self.scale) + along**2 * (self.scale**-2 - 1) / 2
        return shift_log_weights(self.shift, z) + stretched


def choose(weights: Float[Array, " count"], x: Array) -> tuple[Array, Array]:
    """Split a normal into a choice, as one-hot rows, and a fresh normal that is independent of it.

    So a mixture needs no extra dimension, and what stratifies the first one stratifies the choice.
    """
    below = jnp.cumsum(weights) - weights
    above = jnp.cumsum(weights[::-1])[::-1] - weights
    lower, upper = normal_below(x), normal_below(-x)
    passed = (lower >= below[1:, None]) & (above[:-1, None] > 0)
    chosen = jax.nn.one_hot(passed.sum(0), len(weights), axis=0, dtype=x.dtype)
    weight, start, rest = matmul(jnp.stack([weights, below, above]), chosen)
    return chosen, jnp.where(
        weight == 1, x, quantile((lower - start) / weight, (upper - rest) / weight)
    )


class Mixture(Proposal):
    """``Σ weights[k] N(shift[k], I)``."""

    shift: Float[Array, "count dim"]
    weights: Float[Array, " count"]

    def _sample(self, x: Columns, rotate: Rotate) -> Columns:
        chosen, first = choose(self.weights, x[0])
        return rotate(x.at[0].set(first)) + matmul(self.shift.T, chosen)

    def _log_weight(self, z: Columns) -> Array:
        return -logsumexp(jnp.log(self.weights)[:, None] - shift_log_weights(self.shift, z), 0)


class ScaledMixture(Proposal):
    """A ``Mixture`` whose components all have the standard deviation ``scale`` along ``axis``."""

    shift: Float[Array, "count dim"]
    weights: Float[Array, " count"]
    scale: Float[Array, ""]
    axis: Float[Array, " dim"]

    def _sample(self, x: Columns, rotate: Rotate) -> Columns:
        chosen, first = choose(self.weights, x[0])
        y = rotate(x.at[0].set(first))
        amounts = jnp.concatenate([chosen, (self.scale - 1) * matmul(self.axis[None], y)])
        return y + matmul(jnp.c_[self.shift.T, self.axis], amounts)

    def _log_weight(self, z: Columns) -> Array:
        products = matmul(jnp.concatenate([self.axis[None], self.shift]), z)
        along = products[0] - matmul(self.shift, self.axis)[:, None]
        each = (self.shift**2).sum(1, keepdims=True) / 2 - products[1:]
        each += jnp.log(self.scale) + along**2 * (self.scale**-2 - 1) / 2
        return -logsumexp(jnp.log(self.weights)[:, None] - each, 0)

    def _first(self) -> ShiftScale:
        """Where the first component has all the weight, the same density in far less code."""
        return ShiftScale(self.shift[0], self.scale, self.axis)


class Density(Proposal):
    """Your own family of densities, for ``LSIS(family=...)``.

    Args:
        sample: ``sample(params, x)`` turns one path's standard normals into a draw ``z``.
        log_density: ``log_density(params, z)`` is that draw's log density, constants included.
        params: A pytree of starting values. The fit is unconstrained, so every real value must
            give a valid density.
    """

    sample: UserFunction
    log_density: UserFunction
    params: Any

    def __init__(
        self, sample: Callable[..., Any], log_density: Callable[..., Any], params: Any
    ) -> None:
        self.sample = UserFunction("sample", sample)
        self.log_density = UserFunction("log_density", log_density)
        self.params = as_tree("params", params)

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {x: Call(x, (self.params, setting.normals())) for x in ("sample", "log_density")}

    def _sample(self, x: Columns, rotate: Rotate) -> Columns:
        z = jax.vmap(lambda y: self.sample.real_result("sample", self.params, y), -1, -1)(rotate(x))
        if z.shape != x.shape:
            raise ValueError(f"sample must return shape {x.shape[:1]}; got shape {z.shape[:-1]}")
        return z

    def _log_weight(self, z: Columns) -> Array:
        own = jax.vmap(lambda y: self.log_density.real_result("log_density", self.params, y), -1)(z)
        if own.size != z.shape[1]:
            raise ValueError(f"log_density must return one number; got shape {own.shape[1:]}")
        return -((z**2).sum(0) + len(z) * math.log(2 * math.pi)) / 2 - own.ravel()
