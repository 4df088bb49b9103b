"""Running means and variances that stay accurate in float32 over billions of samples."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from diffmc.core.special import safe_sqrt


class Sum(NamedTuple):
    """Kahan's compensated sum. In float64 a plain one is as good as any run needs."""

    total: Array
    lost: Array

    def add(self, x: Array) -> "Sum":
        if x.dtype == jnp.float64:
            return Sum(self.total + x, self.lost)
        x = x + self.lost
        total = self.total + x
        return Sum(total, lax.stop_gradient(x - (total - self.total)))


class Moments(NamedTuple):
    """Sums of deviations from a pivot, the first chunk's mean, so that nothing cancels.

    The mean is linear in the samples, so differentiating it needs nothing from earlier chunks.
    """

    samples: Array
    pivot: Array
    first: Sum
    second: Sum

    @staticmethod
    def empty(shape: tuple[int, ...]) -> "Moments":
        zero = jnp.zeros(shape)
        return Moments(jnp.uint32(0), zero, Sum(zero, zero), Sum(zero, zero))

    def add(self, x: Float[Array, "*shape n"], used: Bool[Array, " n"]) -> "Moments":
        """The unused samples are padding. They must be copies of real ones."""
        fixed = lax.stop_gradient(x)
        pivot = lax.cond(
            self.samples == 0,
            # Centred on a sample, so that a constant has a variance of exactly zero.
            lambda: fixed[..., 0] + (fixed - fixed[..., :1]).mean(-1),
            lambda: self.pivot,
        )
        deviation = jnp.where(used, x - pivot[..., None], 0)
        return Moments(
            self.samples + used.sum(dtype=jnp.uint32),
            pivot,
            self.first.add(deviation.sum(-1)),
            self.second.add((deviation * deviation).sum(-1)),
        )

    def merged(self) -> tuple[Array, Array]:
        """The mean and its standard error, over a first axis of parts (Chan and others, 1979)."""
        count = self.samples.astype(float).reshape(-1, *[1] * (self.pivot.ndim - 1))
        offset = self.first.total / jnp.maximum(count, 1)
        within = self.second.total - self.first.total * offset
        means = (self.pivot - self.pivot[0]) + offset
        n = count.sum()
        mean = (count / n * means).sum(0)
        squares = (within + count * (means - mean) ** 2).sum(0)
        return self.pivot[0] + mean, safe_sqrt(squares / (n - 1)) / jnp.sqrt(n)
