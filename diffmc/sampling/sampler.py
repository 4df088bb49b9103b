"""The sampler contract: a way to draw the normals, in independent replicates."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from diffmc.core.arrays import numpy_for
from diffmc.sampling.random import Key


class Space(NamedTuple):
    """All that a sampler knows of a problem: ``z`` runs step by step, then factor by factor.

    Attributes:
        times: The time at the end of each step.
        factors: The normals in a step.
        dim: The normals in a path.
        dt: Each step's length.
    """

    times: np.ndarray
    factors: int

    @property
    def dim(self) -> int:
        return len(self.times) * self.factors

    @property
    def _horizon(self) -> Any:
        return self.times[-1] if len(self.times) else 0.0

    @property
    def dt(self) -> np.ndarray:
        return numpy_for(self.times).diff(self.times, prepend=0.0)


class Layout(NamedTuple):
    """A run is ``replicates`` independent groups of ``size`` paths.

    A ``nested`` run grows by doubling each replicate; any other grows by adding replicates.
    """

    replicates: int
    size: int
    nested: bool = False

    @property
    def paths(self) -> int:
        return self.replicates * self.size

    @property
    def _stride(self) -> int:
        """The count that grows."""
        return self.size if self.nested else self.replicates

    def _grown(self, count: int) -> "Layout":
        if self.nested:
            return self._replace(size=count * self.size)
        return self._replace(replicates=count * self.replicates)


class Block(NamedTuple):
    """Consecutive members of some replicates. One index is a row and the other a column.

    Where a replicate's ``size`` is a power of two, so is the number of members in a block.

    Attributes:
        replicates: Which replicates of the run, counted from 0.
        members: Which paths within each of those.
        size: How many paths a whole replicate has.
        shape: What the two indices broadcast to.
    """

    replicates: UInt32[Array, "#rows #columns"]
    members: UInt32[Array, "#rows #columns"]
    size: UInt32[Array, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.replicates.shape, self.members.shape)

    @property
    def paths(self) -> UInt32[Array, "rows columns"]:
        """A distinct index for each path of a run that is not nested."""
        return self.replicates * self.size + self.members


class Draws(NamedTuple):
    """Points, and the logarithm of the standard normal density over theirs (None for 0).

    Attributes:
        z: Shaped ``(space.dim, *block.shape)``.
        log_weight: Shaped ``block.shape``.
    """

    z: Float[Array, "dim rows columns"]
    log_weight: Float[Array, "rows columns"] | None = None


class Sampler(eqx.Module):
    """The mean of ``exp(log_weight) G(z)`` over a replicate must be unbiased for ``E[G(Z)]``."""

    @property
    def weighted(self) -> bool:
        """Whether its paths may have unequal weights."""
        return True

    @property
    def _dimension(self) -> int | None:
        """The normals in a path, if it suits only problems with that many."""
        return None

    def _padded(self, times: np.ndarray, steps: int) -> "Sampler | None":
        """On the host: one that draws the same for a grid padded to so many steps, if there is."""
        return None

    @abc.abstractmethod
    def layout(self, paths: int) -> Layout:
        """At least ``paths`` paths, in at least two replicates."""

    @abc.abstractmethod
    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        """A block of paths. A draw must depend only on the key and its own indices."""

    def ready(self, space: Space) -> "Sampler":
        """Called once before a run, to check the problem and to do work that blocks share."""
        return self


def check_dimension(name: str, own: int, space: Space) -> None:
    if own != space.dim:
        raise ValueError(
            f"{name} has dimension {own}, but this problem has dimension {space.dim} "
            f"({len(space.times)} steps of {space.factors} factors). The model, the dates and "
            "max_step set the dimension"
        )
