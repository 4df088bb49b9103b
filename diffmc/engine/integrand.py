"""``G``: the discounted payoff as a function of the normals."""

import abc
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from diffmc.core.arrays import over_paths, with_paths
from diffmc.core.checked import broken_rules
from diffmc.core.doubts import Doubt, flag, nan_if_invalid
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import as_choice, as_count, as_duration, check_type
from diffmc.core.limits import MAX_DIM
from diffmc.core.model import Model, Simulation
from diffmc.core.observables import Observable
from diffmc.core.product import Product
from diffmc.engine.book import Book, Priceable
from diffmc.engine.compiled import compiled
from diffmc.products.portfolio import Portfolio, as_products, holdings
from diffmc.sampling.sampler import Space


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

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    def values(self, inputs: Any, z: Float[Array, "dim paths"]) -> Float[Array, "outputs paths"]:
        """``inputs`` must have a last axis, of length 1 or ``paths``."""
        return self.pay(inputs[1], self.observe(inputs[0], z), z.shape[-1])


class Integrand(eqx.Module):
    """A pure function of ``dim`` normals, and a pytree of the numbers that it depends on."""

    @abc.abstractmethod
    def _kernel(self) -> Kernel: ...

    def _continuous_derivatives(self) -> int | None:
        """As for a product."""
        return None

    def _space(self) -> Space:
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


class Stepping(NamedTuple):
    """The user's choices about time steps."""

    max_step: float | None
    scheme: str

    @staticmethod
    def of(model: Model, max_step: float | None, scheme: str | None) -> "Stepping":
        check_type("model", model, Model, "a model, such as BlackScholes")
        name = f"{type(model).__name__}'s scheme"
        return Stepping(
            None if max_step is None else as_duration("max_step", max_step),
            model.schemes[0] if scheme is None else as_choice(name, scheme, model.schemes),
        )

    def simulation(self, model: Model, requests: list[Observable]) -> Simulation:
        simulation = model.discretise(requests, self.max_step, self.scheme)
        steps, factors = simulation.grid.steps, simulation.factors
        if steps * factors > MAX_DIM:
            raise ValueError(
                f"{steps:,} steps of {factors:,} factors need {steps * factors:,} normals a path; "
                f"the limit is {MAX_DIM:,}"
            )
        return simulation


def simulation_kernel(
    model: Model, simulation: Simulation, shape: tuple[int, ...], terms: Any, pay: Any
) -> Kernel:
    space = Space(simulation.grid.times[1:], simulation.factors)

    def observe(coefficients: Any, z: Array) -> Any:
        steps = z.reshape(len(space.times), space.factors, z.shape[-1])
        return list(simulation.run(coefficients, steps))

    inputs = simulation.coefficients, terms
    certain = ~jnp.asarray(simulation.random) | (space.dim == 0)
    flags = broken_rules(model), flag(Doubt.ON_A_BOUND, simulation.on_a_bound)
    return Kernel(space, shape, inputs, observe, pay, simulation.state, certain, *flags)


class Discounted(Integrand):
    """A product's cash flows under a model, in today's money."""

    model: Model
    product: Priceable
    stepping: Stepping = eqx.field(static=True)

    def __init__(
        self, model: Model, product: Priceable, max_step: float | None, scheme: str | None
    ) -> None:
        self.stepping = Stepping.of(model, max_step, scheme)
        self.model = model
        if isinstance(product, Iterable) and not isinstance(product, str | dict):
            self.product = as_products("product", product)
        else:
            check_type("product", product, (Product, Portfolio), "a product or a list of products")
            self.product = product

    def _kernel(self) -> Kernel:
        broken_rules(self.model)  # an edit may have left a shape that nothing below could use
        book = Book(self.model, self.product)
        simulation = self.stepping.simulation(self.model, book.requests)
        kernel = simulation_kernel(self.model, simulation, book.shape, book.terms, book.values)
        certain = kernel.certain | book.is_known_today()
        return kernel._replace(
            certain=certain,
            flags=kernel.flags | book.broken_rules(),
            risk_flags=kernel.risk_flags | flag(Doubt.MISSED_JUMP, book.jumps() & ~certain),
        )

    @property
    def items(self) -> Sequence[Product | Portfolio]:
        return self.product if isinstance(self.product, Sequence) else [self.product]

    def of(self, product: Priceable) -> "Discounted":
        """Another product, under the same model and time steps."""
        return Discounted(self.model, product, *self.stepping)

    def _continuous_derivatives(self) -> int | None:
        orders = (one.continuous_derivatives for item in self.items for one in holdings(item))
        return min((order for order in orders if order is not None), default=None)


class Function(Integrand):
    """Any JAX function of normals."""

    f: UserFunction
    size: int = eqx.field(static=True)

    def __init__(self, f: Callable[[Array], Any], dim: int) -> None:
        self.f = UserFunction("f", f)
        self.size = as_count("dim", dim, 0, MAX_DIM)

    def _kernel(self) -> Kernel:
        def one(f: UserFunction, z: Array) -> Array:
            return f.real_result("f", z)

        def pay(f: UserFunction, z: Array, paths: int) -> Array:
            return over_paths(one, paths, f, z).reshape(-1, paths)

        shape = jax.eval_shape(
            one, self.f, jax.ShapeDtypeStruct((self.size,), jnp.result_type(float))
        ).shape
        # The coordinates are independent inputs, not steps of a path: one step of many factors.
        space = Space(np.ones(1), self.size)
        return Kernel(space, shape, (None, self.f), lambda _, z: z, pay, certain=self.size == 0)


def as_integrand(f: Callable[[Array], Any], dim: int) -> Integrand:
    if not isinstance(f, Integrand):
        return Function(f, dim)
    if dim != f.dim:
        raise ValueError(f"dim must be the integrand's own, {f.dim}; got {dim}")
    return f


def integrand(
    model: Model, product: Priceable, *, max_step: float | None = None, scheme: str | None = None
) -> Integrand:
    """``G``, such that the price is ``E[G(Z)]`` for ``G.dim`` independent standard normals.

    ``G(z)`` is one path's discounted payoff, and is differentiable in ``z`` and in the numbers of
    the model and the product. The keywords are those of ``price``.
    """
    result = Discounted(model, product, max_step, scheme)
    result._space()  # refuse a mismatch now, not at the first call
    return result
