"""``G``: the discounted payoff as a function of the normals."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import over_paths, with_paths
from diffmc.core.checked import broken_rules
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import as_count, check_type
from diffmc.core.limits import MAX_DIM
from diffmc.core.model import Model
from diffmc.core.observables import Interval
from diffmc.core.product import Product
from diffmc.core.stepping import Stepping
from diffmc.engine.book import Book, Priceable
from diffmc.engine.discrete import as_stepping, check_coefficients, discretise, simulation_kernel
from diffmc.engine.kernel import AS_WRITTEN, Estimator, Integrand, Kernel, fixed_pilot
from diffmc.engine.sites import Mode, widths_from, with_sites
from diffmc.products.bermudan import Bermudan, Policy
from diffmc.products.portfolio import Portfolio, as_products, holdings
from diffmc.sampling.sampler import Space


def _is_product(node: Any) -> bool:
    return isinstance(node, Product)


def _bermudans(product: Priceable) -> list[Bermudan]:
    return [x for x in jax.tree.leaves(product, is_leaf=_is_product) if isinstance(x, Bermudan)]


def _with_policies(product: Priceable, policies: Sequence[Policy | None]) -> Priceable:
    remaining = iter(policies)

    def given(node: Any) -> Any:
        return node._with_policy(next(remaining)) if isinstance(node, Bermudan) else node

    return jax.tree.map(given, product, is_leaf=_is_product) if policies else product


class Discounted(Integrand):
    """A product's cash flows under a model, in today's money.

    Exercise policies are kept apart from the product, since they are not among its terms.
    """

    model: Model
    product: Priceable
    policies: tuple[Policy | None, ...]
    stepping: Stepping = eqx.field(static=True)

    @staticmethod
    def given(
        model: Model, product: Priceable, max_step: float | None, scheme: str | None
    ) -> "Discounted":
        """From a user's arguments."""
        stepping = as_stepping(model, max_step, scheme)
        if isinstance(product, Iterable) and not isinstance(product, str | dict):
            product = as_products("product", product)
        else:
            check_type("product", product, (Product, Portfolio), "a product or a list of products")
        return Discounted._parted(model, product, stepping)

    @staticmethod
    def _parted(model: Model, product: Priceable, stepping: Stepping) -> "Discounted":
        policies = tuple(option.policy for option in _bermudans(product))
        bare = _with_policies(product, [None] * len(policies))
        return Discounted(model, bare, policies, stepping)

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        model_flags = broken_rules(self.model)  # first, in case an edit has left an unusable shape
        book = Book(self.model, _with_policies(self.product, self.policies), estimator)
        stepping = self.stepping._replace(
            ageing=estimator.ageing,
            derivatives="score" if estimator.scores else "mean" if estimator.order else "path",
        )
        if estimator.linked:
            check_coefficients(self.model, book.requests, stepping)
        simulation = discretise(self.model, book.requests, stepping)
        kernel, terms = simulation_kernel(simulation, model_flags, stepping), book.terms
        if book.needs_widths:
            coefficients = lax.stop_gradient(with_paths(simulation.coefficients))
            z = fixed_pilot(kernel.space.dim)
            terms = book.with_widths(kernel.observe(coefficients, z), z.shape[-1])
        watched = sum(r.date.size for r in book.requests if isinstance(r, Interval))
        return kernel._replace(
            shape=book.shape,
            inputs=(simulation.coefficients, terms),
            pay=book.values,
            sides=self._sides() if estimator.bumped else False,
            state=kernel.state + watched,
            certain=kernel.certain | book.is_known_today(),
            flags=kernel.flags | book.broken_rules(),
        )

    @property
    def _given(self) -> "Discounted":
        return dataclasses.replace(self, policies=())

    @property
    def items(self) -> Sequence[Product | Portfolio]:
        whole = _with_policies(self.product, self.policies)
        return whole if isinstance(whole, Sequence) else [whole]

    @property
    def bermudans(self) -> list[Bermudan]:
        return _bermudans(self.product)

    def of(self, product: Priceable) -> "Discounted":
        """Another product, under the same model and time steps."""
        return Discounted._parted(self.model, product, self.stepping)

    def stepped(self, **changes: Any) -> "Discounted":
        return dataclasses.replace(self, stepping=self.stepping._replace(**changes))

    @property
    def _holdings(self) -> list[Product]:
        return [one for item in self.items for one in holdings(item)]

    def _jumps(self) -> bool | None:
        each = [one._jumps for one in self._holdings]
        return True if any(each) else None if None in each else False

    def _sides(self) -> Array:
        spot = self.model._spot_today
        levels = [level for one in self._holdings for level in one._breaks_today]
        return jnp.array([spot > level for level in levels if spot is not None], bool)

    def _unvouched(self) -> Integrand | None:
        unknown = tuple(one for one in self._holdings if one.continuous_derivatives is None)
        return self.of(unknown) if unknown else None


class Function(Integrand):
    """Any JAX function of normals."""

    f: UserFunction
    size: int = eqx.field(static=True)

    def __init__(self, f: Callable[[Array], Any], dim: int) -> None:
        self.f = UserFunction("f", f)
        self.size = as_count("dim", dim, 0, MAX_DIM)

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        def one(f: UserFunction, widths: Any, z: Array, mode: Mode = "exact") -> tuple[Array, Any]:
            return with_sites(lambda f, z: f.real_result("f", z), widths, mode, f, z)

        def pay(terms: Any, z: Array, paths: int) -> Array:
            return over_paths(
                lambda f, w, z: one(f, w, z, estimator.mode)[0], paths, *terms, z
            ).reshape(-1, paths)

        point = jax.ShapeDtypeStruct((self.size,), jnp.result_type(float))
        shape, widths = jax.eval_shape(one, self.f, None, point)[0].shape, None
        if estimator.order:
            seen = jax.vmap(lambda z: one(self.f, None, z)[1], -1, -1)(fixed_pilot(self.size))
            widths = widths_from(jax.tree.map(lambda x: x[None], seen), estimator.paths)
        terms = self.f, jax.tree.map(lambda x: x[0], widths)
        # The coordinates are independent inputs, not steps of a path: one step of many factors.
        space = Space(np.ones(1), self.size)
        return Kernel(space, shape, (None, terms), lambda _, z: z, pay, certain=self.size == 0)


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
    the model and the product. Those are the path's own derivatives, which leave out any jump or
    kink. A ``Bermudan`` must come from ``fit_exercise``. The keywords are those of ``price``.
    """
    result = Discounted.given(model, product, max_step, scheme)
    jax.eval_shape(result, jnp.zeros(result.dim))  # refuse a mismatch now, not at the first call
    return result
