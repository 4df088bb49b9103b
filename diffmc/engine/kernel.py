"""What the engine runs: a function of the normals, made ready for chunks of paths."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from diffmc.core.arrays import broadcasting, with_paths
from diffmc.core.doubts import nan_if_invalid
from diffmc.core.functions import Setting, traced
from diffmc.core.limits import PILOT_CHUNK
from diffmc.core.modules import Light
from diffmc.engine.breaks.smoothing import Mode
from diffmc.engine.programs.compiled import compiled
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
        chained: Whether they will be taken in the kernel's inputs, and chained to the parameters.
        far: Whether it will run on ``far_pilot``, and smooth only what those paths cross.
    """

    order: int = 0
    paths: float | Array = 2**16
    condition: Literal["never", "derivatives", "values"] = "never"
    scores: bool = False
    ageing: float = 0.0
    searching: bool = False
    bumped: bool = False
    chained: bool = False
    far: bool = False

    @property
    def mode(self) -> Mode:
        modes: tuple[Mode, ...] = "exact", "rounded", "nested"
        return "bounded" if self.searching else modes[self.order]


AS_WRITTEN = Estimator()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Facts:
    """What estimators and checks must know of a kernel, though no path's value depends on it.

    Attributes:
        risk_flags: The doubts about pathwise derivatives.
        rough, wide_bumps, commutative: As for a ``Simulation``.
        log_variance: At least that of the logarithm of whatever a value may grow with.
        sides: For bumps, which side today's spot is on of each level where the value breaks.
        elapsed: The time that ageing has taken off.
        inexact: Whether time steps that nobody has chosen may bias the values.
        light: Whether derivatives have light tails, so that paths may share an adjoint's last link.
    """

    risk_flags: Array | int = 0
    rough: ArrayLike = False
    wide_bumps: ArrayLike = False
    log_variance: ArrayLike = math.inf
    sides: ArrayLike = False
    elapsed: float = 0.0
    commutative: bool = dataclasses.field(default=True, metadata={"static": True})
    inexact: bool = dataclasses.field(default=False, metadata={"static": True})
    light: bool = dataclasses.field(default=False, metadata={"static": True})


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
        flags: The doubts about the inputs: for all of the values, or for each.
        known: A part of each value that needs no sampling.
        extras: From the terms, the observations and the values to more quantities to tally.
        arguments: Like ``pay``, for those of each ``indicator`` and ``positive`` that has no width
            of its own; None if the model may break too. The terms are a pair, of the contract's
            numbers and those widths.
    """

    space: Space
    shape: tuple[int, ...]
    inputs: tuple[Any, Any]
    observe: Callable[[Any, Array], Any]
    pay: Callable[[Any, Any, int], Array]
    state: int = 1
    certain: ArrayLike = False
    flags: Array | int = 0
    known: ArrayLike = 0.0
    facts: Facts = Facts()
    extras: Callable[[Any, Any, Array], dict[str, Array]] | None = None
    arguments: Callable[[Any, Any, int], Any] | None = None

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    def values(self, inputs: Any, z: Float[Array, "dim paths"]) -> Float[Array, "outputs paths"]:
        """``inputs`` must have a last axis, of length 1 or ``paths``."""
        return self.pay(inputs[1], self.observe(inputs[0], z), z.shape[-1])


def fixed_pilot(dim: int) -> Float[Array, "dim paths"]:
    """Normals to judge a problem's scales by. They are the same for every key."""
    return normal_columns(as_key(0), dim, PILOT_CHUNK)


def far_pilot(dim: int) -> Float[Array, "dim paths"]:
    """Those normals, up to 32 times as large."""
    return fixed_pilot(dim) * jnp.geomspace(2, 32, PILOT_CHUNK)[None]


class Integrand(Light):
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

    @property
    def _risk_doubts(self) -> int:
        """The ``Doubt`` bits that its products declare of their derivatives."""
        return 0

    def _setting(self) -> Setting:
        """What the shapes that users' functions are called with depend on."""
        return Setting(getattr(self._root, "model", None), lambda: _normals(self).shape[1])

    def _traced(self) -> Self:
        """With users' functions traced now, which saves each program from tracing them again."""
        return traced(self, self._setting())

    def _with_steps_for(self, dim: int | None) -> Self:
        """With an earlier release's steps, if a sampler of that dimension suits only those."""
        return self

    def _closure(self) -> list[Array]:
        """The JAX arrays that users' classes read from their surroundings."""
        return _rehearsal.closure(self)

    def _discontinuous(self) -> bool | None:
        """Whether a path's payoff jumps as the parameters move; None if that is not known."""
        return None

    def _of_unknown_smoothness(self) -> "Integrand | None":
        """The part whose smoothness nobody has stated."""
        return self

    @broadcasting
    def _space(self) -> Space:
        """Found without computing anything."""
        found = []
        jax.eval_shape(lambda integrand: found.append(integrand._kernel().space), self)
        return found[0]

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
def _normals(integrand: Integrand) -> Array:
    """An empty array whose shape holds the dimension, which is then known without a new trace."""
    return jnp.zeros((0, integrand._kernel().space.dim))


@compiled
def _rehearsal(integrand: Integrand) -> None:
    """Traces a path and runs nothing."""
    kernel = integrand._kernel()
    with contextlib.suppress(ValueError):  # such as a policy that has yet to be fitted
        kernel.values(with_paths(kernel.inputs), jnp.zeros((kernel.space.dim, 1)))


@compiled
def _one_path(integrand: Integrand, z: Array) -> Array:
    kernel = integrand._kernel()
    if z.shape != (kernel.space.dim,):
        raise ValueError(
            f"z must have shape ({kernel.space.dim},), one path's normals; got shape {z.shape}. "
            "Use jax.vmap for many paths"
        )
    values = kernel.values(with_paths(kernel.inputs), z[:, None])
    return (values[:, 0] * nan_if_invalid(kernel.flags)).reshape(kernel.shape)
