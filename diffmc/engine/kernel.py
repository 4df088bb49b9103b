"""What the engine runs: a function of the normals, made ready for chunks of paths."""

import abc
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from diffmc.core.arrays import with_paths
from diffmc.core.doubts import nan_if_invalid
from diffmc.core.limits import PILOT_CHUNK
from diffmc.engine.compiled import compiled
from diffmc.engine.sites import Mode
from diffmc.sampling.random import as_key, normal_columns
from diffmc.sampling.sampler import Space


class Estimator(NamedTuple):
    """Which of the integrands with one mean a run wants. The default is the payoff as written.

    Attributes:
        order: How many derivatives may be taken, whose means must then be right.
        paths: The size of run that smoothing widths should suit.
        condition: Where a product may take the expectation of a last move in closed form.
        scores: Whether to hold the states fixed, and differentiate their density.
        ageing: As in a ``Stepping``.
        searching: Whether ``indicator`` and ``positive`` are rounded off, to look for other breaks.
        bumped: Whether derivatives will come from differences.
        linked: Whether they will be taken in the kernel's inputs, and chained to the parameters.
    """

    order: int = 0
    paths: int = 2**16
    condition: Literal["never", "derivatives", "values"] = "never"
    scores: bool = False
    ageing: float = 0.0
    searching: bool = False
    bumped: bool = False
    linked: bool = False

    @property
    def mode(self) -> Mode:
        return "bounded" if self.searching else "rounded" if self.order else "exact"


AS_WRITTEN = Estimator()


class Kernel(NamedTuple):
    """An integrand made ready for chunks of paths, which run along the last axis.

    Attributes:
        space: The normals that it takes.
        shape: Of one path's value, which ``values`` flattens.
        inputs: The model's coefficients and the contract terms.
        observe: From the coefficients and the normals to what the payoff sees.
        pay: From the terms, those observations and the number of paths to the values.
        state: The numbers that a path carries from step to step.
        certain: Where a value has no randomness in it.
        flags: The doubts about the inputs.
        risk_flags: Further doubts about pathwise derivatives.
        known: A part of each value that needs no sampling.
        rough, wide_bumps, commutative: As for a ``Simulation``.
        sides: For bumps, which side today's spot is on of each level where the value breaks.
        elapsed: The time that ageing has taken off.
        extras: From the terms, the observations and the values to more quantities to tally.
    """

    space: Space
    shape: tuple[int, ...]
    inputs: tuple[Any, Any]
    observe: Callable[[Any, Array], Any]
    pay: Callable[[Any, Any, int], Array]
    state: int = 1
    certain: ArrayLike = False
    flags: Array | int = 0
    risk_flags: Array | int = 0
    known: ArrayLike = 0.0
    rough: ArrayLike = False
    wide_bumps: ArrayLike = False
    commutative: bool = True
    sides: ArrayLike = False
    elapsed: float = 0.0
    extras: Callable[[Any, Any, Array], dict[str, Array]] | None = None

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    def values(self, inputs: Any, z: Float[Array, "dim paths"]) -> Float[Array, "outputs paths"]:
        """``inputs`` must have a last axis, of length 1 or ``paths``."""
        return self.pay(inputs[1], self.observe(inputs[0], z), z.shape[-1])


def fixed_pilot(dim: int) -> Float[Array, "dim paths"]:
    """Normals to judge a problem's scales by. They are the same for every key."""
    return normal_columns(as_key(0), dim, PILOT_CHUNK)


class Integrand(eqx.Module):
    """A pure function of ``dim`` normals, and a pytree of the numbers that it depends on."""

    @abc.abstractmethod
    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel: ...

    @property
    def _root(self) -> "Integrand":
        """The contract or the function that it is built on."""
        return self

    @property
    def _given(self) -> Any:
        """What came from the user, rather than from a fit."""
        return self

    def _jumps(self) -> bool | None:
        """Whether a path's payoff jumps as the parameters move; None if that is not known."""
        return None

    def _unvouched(self) -> "Integrand | None":
        """The part whose smoothness nobody has stated."""
        return self

    def _static(self, read: Callable[[Kernel], Any]) -> Any:
        """Some of the kernel's facts that hold no array, without computing any."""
        found = []
        jax.eval_shape(lambda integrand: found.append(read(integrand._kernel())), self)
        return found[0]

    def _space(self) -> Space:
        return self._static(lambda kernel: kernel.space)

    @property
    def dim(self) -> int:
        """How many normals a path uses: ``steps × factors``."""
        return self._space().dim

    @property
    def factors(self) -> int:
        """How many normals a step uses."""
        return self._space().factors

    @property
    def times(self) -> np.ndarray:
        """The time at the end of each step."""
        return self._space().times

    def __call__(self, z: Any) -> Array:
        """The value on one path. ``z`` runs step by step, then factor by factor."""
        return _one_path(self, jnp.asarray(z, dtype=float))


class Derived(Integrand):
    """An integrand that is built on another."""

    base: eqx.AbstractVar[Integrand]

    @property
    def _root(self) -> Integrand:
        return self.base._root


@compiled
def _one_path(integrand: Integrand, z: Array) -> Array:
    kernel = integrand._kernel()
    if z.shape != (kernel.space.dim,):
        raise ValueError(
            f"z must have shape ({kernel.space.dim},), one path's normals; got shape {z.shape}. "
            "Use jax.vmap for many paths"
        )
    values = kernel.values(with_paths(kernel.inputs), z[:, None])
    return values.reshape(kernel.shape) * nan_if_invalid(kernel.flags)
