"""A vector over a model's factors, stored so that loops over it vectorise."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

FEW_FACTORS = 6


class Factors(eqx.Module):
    """Arrays of shape ``(..., factors, paths)``, split along the factors if they are few.

    Sums of separate arrays fuse with their neighbours. A reduction does not, and slicing within
    a loop stops JAX 0.10 from vectorising it; either makes a three-factor step three times slower.
    """

    parts: tuple[Array, ...]

    @staticmethod
    def of(x: Array) -> "Factors":
        count = x.shape[-2]
        return Factors(tuple(jnp.split(x, count, axis=-2)) if count <= FEW_FACTORS else (x,))

    def joined(self) -> Array:
        return jnp.concatenate(self.parts, axis=-2)

    def _map(self, op: Callable[[Any, Any], Array], other: Any) -> "Factors":
        others = other.parts if isinstance(other, Factors) else [other] * len(self.parts)
        return Factors(tuple(map(op, self.parts, others)))

    def __add__(self, other: Any) -> "Factors":
        return self._map(operator.add, other)

    def __sub__(self, other: Any) -> "Factors":
        return self._map(operator.sub, other)

    def __mul__(self, other: Any) -> "Factors":
        return self._map(operator.mul, other)

    def sum(self) -> Array:
        return functools.reduce(operator.add, self.parts).sum(-2)
