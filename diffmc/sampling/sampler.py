"""The sampler contract: a way to draw the normals, in independent replicates."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from diffmc.sampling.random import Key


class Space(NamedTuple):
    """All that a sampler knows of a problem: ``z`` runs step by step, then factor by factor."""

    times: np.ndarray  # at the end of each step
    factors: int

    @property
    def dim(self) -> int:
        return len(self.times) * self.factors


class Layout(NamedTuple):
    """A run is ``replicates`` independent groups of ``size`` paths."""

    replicates: int
    size: int

    @property
    def paths(self) -> int:
        return self.replicates * self.size


class Draws(NamedTuple):
    """Points, and the logarithm of the standard normal density over theirs (None for 0)."""

    z: Float[Array, "dim members replicates"]
    log_weight: Float[Array, "members replicates"] | None = None


class Sampler(eqx.Module):
    """The mean of ``exp(log_weight) G(z)`` over a replicate must be unbiased for ``E[G(Z)]``."""

    @abc.abstractmethod
    def layout(self, paths: int) -> Layout:
        """At least ``paths`` paths, in at least two replicates."""

    @abc.abstractmethod
    def draw(
        self,
        key: Key,
        space: Space,
        replicates: UInt32[Array, " replicates"],
        members: UInt32[Array, " members"],
    ) -> Draws:
        """Some members of some replicates. A draw must depend only on the key and its indices."""
