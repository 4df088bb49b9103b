"""A weighted sum of products, valued on shared paths."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for
from diffmc.core.checked import Checked, Rule, number
from diffmc.core.inputs import Numbers, as_array, check_type, hosted, placed
from diffmc.core.labels import aligned
from diffmc.core.product import Product


class Portfolio(Checked):
    """One number: ``Σ weights[i] × products[i]``.

    ``weights`` is one for each product, or one number for all; by default 1. Portfolios nest.
    """

    products: tuple["Product | Portfolio", ...]
    weights: Array = number(ranks=(1,))

    _holds_many = True

    def __init__(
        self, products: Iterable["Product | Portfolio"], weights: Numbers | None = None
    ) -> None:
        self.products = as_products("products", products)
        _, weights = aligned(products=products, weights=weights)
        count = len(self.products)
        given = as_array("weights", np.ones(count) if weights is None else weights)
        self.weights = given if given.ndim else placed(hosted(given) * np.ones(count))

    def rules(self) -> Iterator[Rule]:
        self._check_weights()
        return super().rules()

    def _check_weights(self) -> None:
        if np.shape(self.weights) != (len(self.products),):
            raise ValueError(
                f"weights must be one number or one for each of the {len(self.products)} "
                f"products; got shape {np.shape(self.weights)}"
            )


def as_products(
    name: str, products: Iterable[Product | Portfolio]
) -> tuple[Product | Portfolio, ...]:
    if isinstance(products, Mapping):  # which is iterable too, but over its keys
        raise TypeError(
            f"{name} must be a list of products; got {type(products).__name__}. Pass its .values()"
        )
    check_type(name, products, Iterable, "a list of products")
    products = tuple(products)
    if not products:
        raise ValueError(f"{name} must hold at least one product; got none")
    for i, product in enumerate(products):
        check_type(f"{name}[{i}]", product, (Product, Portfolio), "a product, such as European")
    return products


def holdings(product: Product | Portfolio) -> Iterator[Product]:
    """The single products, depth first."""
    if isinstance(product, Portfolio):
        for part in product.products:
            yield from holdings(part)
    else:
        yield product


def holding_weights(product: Product | Portfolio) -> Array | np.ndarray:
    """The weight of each of ``holdings(product)``."""
    if not isinstance(product, Portfolio):
        return np.ones(1)
    product._check_weights()
    if not any(isinstance(part, Portfolio) for part in product.products):
        return product.weights
    inner = [holding_weights(part) for part in product.products]
    owner = np.repeat(np.arange(len(inner)), [len(weights) for weights in inner])
    xp = numpy_for(product.weights, *inner)
    return xp.asarray(product.weights)[owner] * xp.concatenate(inner)
