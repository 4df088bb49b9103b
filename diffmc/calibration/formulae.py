"""Prices of vanillas and double barriers without simulation."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic import double_barrier, fourier
from diffmc.calibration.conventions import Contracts, Swaps, Vanillas, is_vanilla
from diffmc.calibration.short_rate import Periods
from diffmc.core.arrays import numpy_for
from diffmc.core.checked import broken_rules, enforce_rules
from diffmc.core.curve import Curve, VolCurve, step_vols
from diffmc.core.dates import Undated
from diffmc.core.doubts import nan_if_invalid
from diffmc.core.inputs import check_type, concrete, hosted, placed
from diffmc.core.internals import is_transformed
from diffmc.core.loops import map_rows
from diffmc.core.model import Model
from diffmc.core.padding import rounded_up
from diffmc.core.product import Product
from diffmc.core.special import safe_sqrt
from diffmc.engine.programs.compiled import compiled
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.curves.rates import vol_table
from diffmc.models.equity import AssetModel
from diffmc.models.heston import Heston
from diffmc.models.hull_white import HullWhite
from diffmc.models.jumps import Bates, Merton
from diffmc.models.libor import LiborMarketModel
from diffmc.products.caps import Cap, Caplet
from diffmc.products.double_barrier import DoubleBarrier
from diffmc.products.portfolio import Portfolio, as_products, holding_weights, holdings
from diffmc.products.swap import Swap
from diffmc.products.swaption import Swaption

_BLOCK = 8  # options in one pass of a Fourier integral
_TRANSFORMS: dict[type, Any] = {
    Heston: fourier.heston,
    Merton: fourier.merton,
    Bates: fourier.bates,
}


def _is_plain_double_barrier(model: Model, product: Any) -> bool:
    return (
        type(product) is DoubleBarrier
        and product.monitoring is None
        and product.expiry > 0
        and not product.asset
        and isinstance(model, BlackScholes)
        and model.assets is None
        and not any(
            isinstance(x, Curve | VolCurve) for x in (model.vol, model.rate, model.dividend)
        )
    )


def check_formula(model: Model, products: Sequence[Any]) -> None:
    name = type(model).__name__
    if type(model) not in (*_TRANSFORMS, BlackScholes, LiborMarketModel, HullWhite):
        raise TypeError(
            "there is a formula for BlackScholes, Heston, Merton, Bates, LiborMarketModel and "
            f"HullWhite; got {name}"
        )
    if model._drops:
        raise TypeError("there is no formula with discrete_dividends")
    if isinstance(model, AssetModel) and model._has_random_rate:
        raise TypeError("there is no formula for an asset with a random rate")
    if isinstance(model, Merton) and concrete(model.vol) == 0:
        raise ValueError("Merton's formula needs vol > 0; got 0")
    for i, product in enumerate(products):
        if isinstance(product, DoubleBarrier):
            if not _is_plain_double_barrier(model, product):
                raise TypeError(
                    "a DoubleBarrier has a formula if it is watched continuously, under "
                    f"BlackScholes with one asset and no curves; row {i} under this {name} is not"
                )
        elif isinstance(model, HullWhite):
            if type(product) not in (Swap, Swaption, Cap, Caplet):
                raise TypeError(
                    "under HullWhite there is a formula for a Swap, a Swaption, a Cap or a Caplet; "
                    f"got a {type(product).__name__} in row {i}"
                )
        elif not is_vanilla(model, product):
            raise TypeError(
                "there is a formula for a European on one asset, or under LiborMarketModel a "
                "Swaption or a Caplet on a term rate that has yet to fix; "
                f"got a {type(product).__name__} under {name} in row {i}. "
                "diffmc.analytic has some more"
            )


def _rebonato(model: LiborMarketModel, swaps: Swaps, options: Vanillas) -> Array:
    """The swap rate plus the shift is taken as lognormal, with today's sensitivities to the rates.

    This is Rebonato's approximation, with the exact sensitivities of Hull and White (2000).
    """
    accruals, count = model.tenor.accruals, len(model.forwards)
    slopes = jax.jacrev(lambda x: swaps.rates_and_annuities(x, accruals)[0])(model.forwards)
    weights = slopes * (model.forwards + model.shift) / (options.forward + model.shift)[:, None]
    periods = np.arange(count - 1, dtype=np.int32)
    table = jnp.pad(vol_table(model.vols, count), ((1, 0), (0, 0)))
    vols = table[np.maximum(np.arange(count) - periods[:, None], 0)]
    loadings = jnp.einsum("si,eif->sef", weights, vols, precision="highest")
    if (scales := model._scales(periods)) is not None:
        loadings *= scales[None]
    times = accruals[periods] * (periods < swaps.start.astype(np.int32)[:, None])
    variance = ((loadings**2).sum(2) * times).sum(1) / jnp.maximum(options.expiry, 1e-12)
    return options.black_prices(safe_sqrt(variance), model.shift)


def _double_barrier(model: Any, option: DoubleBarrier) -> Array:
    market = {name: getattr(model, name) for name in ("spot", "rate", "dividend")}
    names = "strike", "expiry", "lower", "upper", "knock", "kind", "pays"
    terms = {name: getattr(option, name) for name in names}
    # The formula divides by the vol, and has its limit long before this.
    return double_barrier(vol=jnp.maximum(model.vol, 1e-6), **market, **terms)


def formula_prices(model: Any, products: Sequence[Any]) -> Array:
    """With the dates as constants."""
    barriers = [i for i, product in enumerate(products) if isinstance(product, DoubleBarrier)]
    rest = [i for i in range(len(products)) if i not in barriers]
    prices = [_double_barrier(model, products[i])[None] for i in barriers]
    prices = [price * nan_if_invalid(broken_rules(model)) for price in prices]
    if rest:
        contracts = Contracts.of(model, [products[i] for i in rest], len(rest))
        prices.append(vanilla_prices(model, contracts, None))
    return jnp.concatenate(prices)[np.argsort(barriers + rest)]


def quotes_room(count: int) -> int:
    """Padding costs a formula next to nothing, since its loop stops at the last real quote."""
    return rounded_up(count, coarsely=True)


def vanilla_prices(model: Any, contracts: Contracts, count: Array | None) -> Array:
    """If only the first ``count`` are wanted, the rest may be skipped and repeat the last."""
    spoil = nan_if_invalid(broken_rules(model))
    if isinstance(contracts.swaps, Periods):
        return spoil * contracts.swaps.prices(model, contracts.strike, contracts.sign)
    if contracts.swaps is not None:
        return spoil * _rebonato(model, contracts.swaps, contracts.under(model))
    if isinstance(model, BlackScholes):
        spans = jnp.maximum(contracts.expiry, 1e-12)[:, None] * np.arange(2)[None]
        vols = jax.vmap(lambda span: step_vols(model.vol, span)[0])(spans)
        return spoil * contracts.under(model).black_prices(vols)
    unused = {"discrete_dividends", "rate_correlation"}
    names = {field.name for field in dataclasses.fields(model)} - unused
    numbers = {name: getattr(model, name) for name in names}

    def prices(own: Contracts) -> Array:
        terms = {"strike": own.strike, "expiry": own.expiry, "kind": [["call"], ["put"]]}
        call, put = _TRANSFORMS[type(model)](**numbers, **terms)
        return jnp.where(own.sign > 0, call, put)

    size = len(contracts.sign)
    if count is None or size <= _BLOCK:
        return spoil * prices(contracts)
    blocks = jax.tree.map(lambda x: x.reshape(-1, _BLOCK), contracts)
    found = map_rows(prices, blocks, (count + (_BLOCK - 1)) // _BLOCK).ravel()
    return spoil * found[jnp.minimum(jnp.arange(size, dtype=jnp.uint32), count - 1)]


_formula_prices = compiled(formula_prices)


@compiled
def _vanilla_prices(model: Undated, contracts: Contracts, count: Array | None) -> Array:
    return vanilla_prices(model.model, contracts, count)


def _totals(prices: Any, items: Sequence[Product | Portfolio]) -> Any:
    """From the prices of the holdings to those of the items."""
    if not any(isinstance(item, Portfolio) for item in items):
        return prices
    weights = [hosted(holding_weights(item)) for item in items]
    xp = numpy_for(prices, *weights)
    parts = xp.split(prices, np.cumsum([len(own) for own in weights])[:-1])
    return xp.stack([(part * own).sum() for part, own in zip(parts, weights, strict=True)])


def closed_form(
    model: Model, product: Product | Portfolio | Iterable[Product | Portfolio]
) -> Array:
    """The differentiable price by formula of a vanilla, a ``Portfolio``, or each in a list.

    For a ``European`` under ``BlackScholes``, ``Heston``, ``Merton`` or ``Bates`` it is exact, as
    it is for a continuously watched ``DoubleBarrier`` under ``BlackScholes`` without curves. For a
    ``Swaption`` or a ``Caplet`` under ``LiborMarketModel`` it is Rebonato's approximation. Under
    ``HullWhite`` it is exact for those, a ``Cap`` and a ``Swap``.
    """
    check_type("model", model, Model, "a model, such as Heston")
    items = as_products("product", product if isinstance(product, Iterable) else [product])
    products = tuple(one for item in items for one in holdings(item))
    check_formula(model, products)
    enforce_rules((model, items), advise=False)
    count = len(products)
    if any(isinstance(x, DoubleBarrier) for x in products):
        prices = _formula_prices(model, products)
    elif is_transformed():  # JAX may want a reverse mode
        prices = _vanilla_prices(Undated.of(model), Contracts.of(model, products, count), None)
    else:
        contracts = Contracts.of(model, products, quotes_room(count))
        prices = _vanilla_prices(Undated.of(model), contracts, np.uint32(count))
    totals = _totals(hosted(prices)[:count], items)
    return placed(totals if isinstance(product, Iterable) else totals[0])
