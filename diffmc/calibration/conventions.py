"""Vanillas as the market sees them: an option on a forward, times a discount or an annuity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic.implied import implied_deviation, intrinsic_value
from diffmc.analytic.lognormal import lognormal_option
from diffmc.core.arrays import matmul, numpy_for
from diffmc.core.model import Model
from diffmc.core.padding import repeating_last
from diffmc.models.curves.places import fixed_leg
from diffmc.models.equity import AssetModel
from diffmc.models.hjm import HJM
from diffmc.models.libor import LiborMarketModel
from diffmc.products.caps import Caplet
from diffmc.products.european import European
from diffmc.products.swaption import Swaption


class Swaps(NamedTuple):
    """The swaps that some swaptions or caplets are on, by their places in a model's tenor."""

    start: np.ndarray
    end: np.ndarray
    coupons: np.ndarray  # the fixed leg's accrual on each tenor date

    @staticmethod
    def of(model: Any, products: Sequence[Any]) -> "Swaps":
        tenor, spans = model.tenor, []
        coupons = np.zeros((len(products), len(tenor.dates)))
        for row, product in zip(coupons, products, strict=True):
            if isinstance(product, Caplet):
                start = int(tenor.index(product.fixing, "fixing", fixing=True))
                end, period = start + 1, 0.0
            else:
                leg = product._legs(model, product.expiry, "expiry")[1]
                start, end = tenor.index([leg.date, leg.maturity]).tolist()
                period = float(leg.period)
            paid = fixed_leg(tenor, start, end, period)
            row[paid] = np.diff(tenor.dates[np.append(start, paid)])
            spans.append((start, end))
        starts, ends = np.transpose(spans).astype(np.uint32)
        return Swaps(starts, ends, coupons)

    def rates_and_annuities(self, forwards: Array, accruals: np.ndarray) -> tuple[Array, Array]:
        bonds = jnp.exp(-jnp.cumsum(jnp.append(0, jnp.log1p(accruals * forwards))))
        annuity = matmul(jnp.asarray(self.coupons), bonds)
        return (bonds[self.start] - bonds[self.end]) / annuity, annuity


def is_vanilla(model: Model, product: Any) -> bool:
    if isinstance(model, LiborMarketModel | HJM):
        return isinstance(product, Swaption | Caplet) and product.kind != "straddle"
    alone = isinstance(model, AssetModel) and model.assets is None
    return alone and isinstance(product, European) and not product.asset


class Contracts(NamedTuple):
    """Vanillas' terms, with an entry for each. ``sign`` is 1 for a call or a payer, and else −1."""

    strike: Any
    expiry: Any
    sign: Any
    swaps: Swaps | None

    @staticmethod
    def of(model: Any, products: Sequence[Any], size: int) -> "Contracts":
        """Padded to ``size``. Each of the products must be one that ``is_vanilla`` accepts."""
        strikes = [product.strike for product in products]
        sign = np.array([1.0 if x.kind in ("call", "payer") else -1.0 for x in products])
        swaps = None if model.tenor is None else Swaps.of(model, products)
        expiry = [x.expiry for x in products] if swaps is None else model.tenor.dates[swaps.start]
        found = Contracts(numpy_for(*strikes).array(strikes), np.array(expiry), sign, swaps)
        return jax.tree.map(lambda x: repeating_last(x, size), found)

    def under(self, model: Any) -> "Vanillas":
        if self.swaps is None:
            growth, cash, interest = model._forward_carry(self.expiry)
            forward = jnp.exp(growth) * (model.spot - cash)
            discount = jnp.exp(-interest)
        else:
            forward, discount = self.swaps.rates_and_annuities(
                model._simple_forwards, model.tenor.accruals
            )
        return Vanillas(forward, self.strike, discount, self.expiry, self.sign)


class Vanillas(NamedTuple):
    """The same, under a model's spot and curves."""

    forward: Array
    strike: Array
    discount: Array
    expiry: Any
    sign: Any

    @property
    def intrinsic(self) -> Array:
        return self.discount * intrinsic_value(self.forward, self.strike, self.sign)

    def black_prices(self, vols: Array, shift: Any = 0.0) -> Array:
        deviation = vols * jnp.sqrt(self.expiry)
        forward, strike = self.forward + shift, self.strike + shift
        call, put = (lognormal_option(forward, strike, deviation, kind) for kind in ("call", "put"))
        return self.discount * jnp.where(self.sign > 0, call, put)

    def vols(self, prices: Array, convention: str) -> Array:
        """Zero for a price at or below the intrinsic value, as a simulated one may be."""
        time_value = (prices - self.intrinsic) / self.discount
        deviation = implied_deviation(time_value, self.forward, self.strike, convention)
        return deviation / jnp.sqrt(self.expiry)
