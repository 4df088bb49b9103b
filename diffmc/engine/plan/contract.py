"""``G``: the discounted payoff as a function of the normals."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.batching import over_paths
from diffmc.core.checked import blaming_edits
from diffmc.core.functions import Call, Setting, UserFunction, floats, holds_users_code
from diffmc.core.inputs import as_count, check_type
from diffmc.core.labels import check_edits
from diffmc.core.limits import MAX_DIM
from diffmc.core.model import Model
from diffmc.core.modules import made
from diffmc.core.product import Exercised, Product
from diffmc.core.stepping import Stepping
from diffmc.engine.breaks.smoothing import Mode, widths_from, with_sites
from diffmc.engine.kernel import AS_WRITTEN, Estimator, Integrand, Kernel, fixed_pilot
from diffmc.engine.plan.book import Book, Priceable, entries_of, items_of
from diffmc.engine.plan.discrete import as_stepping
from diffmc.engine.plan.planned import Planned
from diffmc.products.portfolio import Portfolio, as_products, holdings
from diffmc.sampling.sampler import Space


def _is_product(node: Any) -> bool:
    return isinstance(node, Product)


def _exercised(product: Priceable) -> list[Exercised]:
    return [x for x in jax.tree.leaves(product, is_leaf=_is_product) if isinstance(x, Exercised)]


def _with_policies(product: Priceable, policies: Sequence[Any]) -> Priceable:
    remaining = iter(policies)

    def given(node: Any) -> Any:
        return node._with_policy(next(remaining)) if isinstance(node, Exercised) else node

    return jax.tree.map(given, product, is_leaf=_is_product) if policies else product


class Discounted(Integrand):
    """A product's cash flows under a model, in today's money.

    Exercise policies are kept apart from the product, since they are not among its terms.
    """

    model: Model
    product: Priceable
    policies: tuple[Any, ...]
    stepping: Stepping = eqx.field(static=True)

    @staticmethod
    def given(
        model: Model, product: Priceable, max_step: float | None, scheme: str | None
    ) -> "Discounted":
        """From a user's arguments."""
        stepping = as_stepping(model, max_step, scheme)
        if isinstance(product, Iterable) and not isinstance(product, str):
            product = as_products("product", product)
        else:
            check_type("product", product, (Product, Portfolio), "a product or a list of products")
        check_edits(model, product)
        return Discounted._parted(model, product, stepping)

    @staticmethod
    def _parted(model: Model, product: Priceable, stepping: Stepping) -> "Discounted":
        policies = tuple(option.policy for option in _exercised(product))
        bare = _with_policies(product, [None] * len(policies))
        return made(Discounted, model=model, product=bare, policies=policies, stepping=stepping)

    def _planned(self) -> Planned:
        """With its dates as constants, and no padding."""
        with blaming_edits(self):
            book = Book.of(self.whole, entries_of(self.model, self.whole))
        return Planned(self.model, *book, self.stepping)

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        return self._planned()._kernel(estimator)

    @property
    def whole(self) -> Priceable:
        return _with_policies(self.product, self.policies)

    @property
    def _given(self) -> "Discounted":
        return dataclasses.replace(self, policies=())

    @property
    def items(self) -> Sequence[Product | Portfolio]:
        return items_of(self.whole)

    @property
    def exercised(self) -> list[Exercised]:
        return _exercised(self.product)

    def of(self, product: Priceable) -> "Discounted":
        """Another product, under the same model and time steps."""
        return Discounted._parted(self.model, product, self.stepping)

    def stepped(self, **changes: Any) -> "Discounted":
        return dataclasses.replace(self, stepping=self.stepping._replace(**changes))

    def _with_steps_for(self, dim: int | None) -> "Discounted":
        if dim is None or not self.model._former_editions:
            return self
        editions = [self, *(self.stepped(edition=e) for e in self.model._former_editions)]
        return next((each for each in editions if each._setting().dim() == dim), self)

    @property
    def _holdings(self) -> list[Product]:
        return [one for item in self.items for one in holdings(item)]

    def _discontinuous(self) -> bool | None:
        each = [one._discontinuous for one in self._holdings]
        return True if any(each) else None if None in each else False

    def _is_tame(self) -> bool:
        """Whether a path's derivatives have no heavier tail than its value, as far as is known."""
        return not holds_users_code(self) and all(
            (one.continuous_derivatives or 0) >= 0 for one in self._contents
        )

    @property
    def _contents(self) -> list[Product]:
        return [one for holding in self._holdings for one in holding._contents]

    @property
    def _risk_doubts(self) -> int:
        return functools.reduce(operator.or_, (x._risk_doubts for x in _exercised(self.whole)), 0)

    def _of_unknown_smoothness(self) -> Integrand | None:
        unknown = tuple(one for one in self._contents if one.continuous_derivatives is None)
        return self.of(unknown) if unknown else None


class Function(Integrand):
    """Any JAX function of normals."""

    f: UserFunction
    size: int = eqx.field(static=True)

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {"f": Call("f", (floats(self.size),))}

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
        return Function(UserFunction("f", f), as_count("dim", dim, 0, MAX_DIM))
    if dim != f.dim:
        raise ValueError(f"dim must be the integrand's own, {f.dim}; got {dim}")
    return f


def integrand(
    model: Model, product: Priceable, *, max_step: float | None = None, scheme: str | None = None
) -> Integrand:
    """``G``, such that the price is ``E[G(Z)]`` for ``G.dim`` independent standard normals.

    ``G(z)`` is one path's discounted payoff, and is differentiable in ``z`` and in the numbers of
    the model and the product. Those are the path's own derivatives, which leave out any jump or
    kink. An option with early exercise must come from ``fit_exercise``. The keywords are those of
    ``price``.
    """
    result = Discounted.given(model, product, max_step, scheme)
    jax.eval_shape(result, jnp.zeros(result.dim))  # refuse a mismatch now, not at the first call
    return result
