"""What a recipe is given to fit a sampler to, and what a recipe is."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.inputs import as_count
from diffmc.core.limits import MAX_STORED, PILOT_CHUNK
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.random import Key
from diffmc.sampling.rotations import Columns
from diffmc.sampling.sampler import Sampler, Space

_DEFAULT_PILOT = 4096
_MAX_PILOT_NUMBERS = MAX_STORED // 4


class Problem(NamedTuple):
    """An integrand, as a constant under differentiation in its parameters.

    Attributes:
        space: Its normals.
        chunk: From a few columns of normals to their values, shaped ``(outputs, paths)``.
        certain: Whether no value has any randomness.
        smooth: The problem of a continuous surrogate on the same normals, or else this one.
        with_greeks: The problem whose outputs also hold the values' derivatives in the model.
        contract: The model, a lone product and what it observes, for a recipe that is tied to them.
        along: If the payoff has one kink or jump: from a proposal, and whether slopes in the
            normals are wanted, to the problem that is integrated along that proposal's axis.
    """

    space: Space
    chunk: Callable[[Columns], Array]
    certain: Array
    smooth: Callable[[], "Problem"]
    with_greeks: Callable[[], "Problem"]
    contract: Callable[[], tuple[Any, Any, Any]]
    along: Callable[[Any, bool], "Problem | None"]

    def values(self, z: Columns) -> Float[Array, "outputs paths"]:
        """The values on a pilot. A path that fails counts as one that does not pay."""
        values = in_chunks(self.chunk, z)
        return jnp.where(jnp.isfinite(values), values, 0)

    def pilot_size(self, pilot: int | None, name: str = "pilot") -> int:
        most = _MAX_PILOT_NUMBERS // max(self.space.dim, 1) // PILOT_CHUNK * PILOT_CHUNK
        if pilot is not None and pilot > most:
            raise ValueError(
                f"{name} must be at most {most:,} in dimension {self.space.dim:,}; got {pilot:,}"
            )
        size = pilot or min(_DEFAULT_PILOT, most)
        unit = PILOT_CHUNK if size > PILOT_CHUNK else 16
        return -(-size // unit) * unit


def in_chunks(fn: Callable[..., Any], *arrays: Array) -> Any:
    """Apply ``fn`` to a few columns at a time. A pilot is one chunk, or a whole number of them."""
    paths = arrays[0].shape[-1]
    if paths <= PILOT_CHUNK:
        return fn(*arrays)
    chunks = [jnp.moveaxis(x.reshape(*x.shape[:-1], -1, PILOT_CHUNK), -2, 0) for x in arrays]
    return joined(lax.map(lambda chunk: fn(*chunk), chunks), paths)


def joined(results: Any, paths: int) -> Any:
    """From a first axis over chunks to one last axis over all their paths."""
    return jax.tree.map(lambda y: jnp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], paths), results)


def as_pilot(pilot: int | None) -> int | None:
    return None if pilot is None else as_count("pilot", pilot, 16, _MAX_PILOT_NUMBERS)


class Recipe(eqx.Module):
    """A way to fit a sampler, on draws of its own."""

    @property
    def _dimension(self) -> int | None:
        """That of the fitted sampler which it starts from, if any."""
        return getattr(getattr(self, "start", None), "dim", None)

    @abc.abstractmethod
    def _fit(self, problem: Problem, key: Key) -> FittedSampler:
        """Pure JAX. The problem has at least one dimension."""

    def _with_own_functions(self, fitted: Sampler) -> Sampler:
        """What a fit has returned, with the user's functions back in place of their traces."""
        return fitted
