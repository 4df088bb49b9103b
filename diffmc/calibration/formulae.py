"""Prices of vanillas without simulation."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic import fourier
from diffmc.calibration.conventions import Swaps, Vanillas, is_vanilla, vanillas
from diffmc.core.checked import broken_rules, enforce_rules
from diffmc.core.curve import step_vols
from diffmc.core.doubts import nan_if_invalid
from diffmc.core.inputs import check_type, concrete
from diffmc.core.model import Model
from diffmc.core.product import Product
from diffmc.core.special import safe_sqrt
from diffmc.engine.compiled import compiled
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.heston import Heston
from diffmc.models.jumps import Bates, Merton
from diffmc.models.libor import LiborMarketModel
from diffmc.models.rates import vol_table
from diffmc.products.portfolio import as_products

_TRANSFORMS: dict[type, Any] = {
    Heston: fourier.heston,
    Merton: fourier.merton,
    Bates: fourier.bates,
}


def check_formula(model: Model, products: Sequence[Any]) -> None:
    name = type(model).__name__
    if type(model) not in (*_TRANSFORMS, BlackScholes, LiborMarketModel):
        raise TypeError(
            "there is a formula for BlackScholes, Heston, Merton, Bates and LiborMarketModel; "
            f"got {name}"
        )
    if getattr(model, "discrete_dividends", None) is not None:
        raise TypeError("there is no formula with discrete_dividends")
    if isinstance(model, Merton) and concrete(model.vol) == 0:
        raise ValueError("Merton's formula needs vol > 0; got 0")
    for i, product in enumerate(products):
        if not is_vanilla(model, product):
            raise TypeError(
                "there is a formula for a European on one asset, or a Swaption or Caplet under "
                f"LiborMarketModel; got a {type(product).__name__} under {name} in row {i}. "
                "diffmc.analytic has some more"
            )


def _rebonato(model: LiborMarketModel, products: Sequence[Any], options: Vanillas) -> Array:
    """The swap rate plus the shift is taken as lognormal, with today's sensitivities to the rates.

    This is Rebonato's approximation, with the exact sensitivities of Hull and White (2000).
    """
    swaps, count = Swaps.of(model, products), len(model.forwards)
    slopes = jax.jacrev(lambda forwards: swaps.rates_and_annuities(forwards)[0])(model.forwards)
    weights = slopes * (model.forwards + model.shift) / (options.forward + model.shift)[:, None]
    periods = np.arange(swaps.start.max())
    table = jnp.pad(vol_table(model.vols, count), ((1, 0), (0, 0)))
    vols = table[np.maximum(np.arange(count) - periods[:, None], 0)]
    loadings = jnp.einsum("si,eif->sef", weights, vols, precision="highest")
    times = swaps.accruals[periods] * (periods < swaps.start[:, None])
    variance = ((loadings**2).sum(2) * times).sum(1) / np.maximum(options.expiry, 1e-12)
    return options.black_prices(safe_sqrt(variance), model.shift)


def formula_prices(model: Any, products: Sequence[Any]) -> Array:
    options, spoil = vanillas(model, products), nan_if_invalid(broken_rules(model))
    if isinstance(model, LiborMarketModel):
        return spoil * _rebonato(model, products, options)
    if isinstance(model, BlackScholes):
        times, place = np.unique(np.maximum(options.expiry, 1e-12), return_inverse=True)
        gaps = np.diff(times, prepend=0)
        total = jnp.cumsum(step_vols(model.vol, np.append(0, times)) ** 2 * gaps)
        return spoil * options.black_prices(safe_sqrt(total / times)[place])
    names = {field.name for field in dataclasses.fields(model)} - {"discrete_dividends"}
    numbers, prices = {name: getattr(model, name) for name in names}, jnp.zeros(len(products))
    for kind, rows in [("call", options.sign > 0), ("put", options.sign < 0)]:
        if rows.any():
            own = {"strike": options.strike[rows], "expiry": options.expiry[rows], "kind": kind}
            prices = prices.at[np.flatnonzero(rows)].set(_TRANSFORMS[type(model)](**numbers, **own))
    return spoil * prices


_formula_prices = compiled(formula_prices)


def closed_form(model: Model, product: Product | Iterable[Product]) -> Array:
    """The price of a vanilla, or of each in a list, by a formula. It is differentiable.

    For a ``European`` under ``BlackScholes``, ``Heston``, ``Merton`` or ``Bates`` it is exact. For
    a ``Swaption`` or a ``Caplet`` under ``LiborMarketModel`` it is Rebonato's approximation.
    """
    check_type("model", model, Model, "a model, such as Heston")
    products = as_products("product", product if isinstance(product, Iterable) else [product])
    check_formula(model, products)
    enforce_rules((model, products), advise=False)
    prices = _formula_prices(model, products)
    return prices if isinstance(product, Iterable) else prices[0]
