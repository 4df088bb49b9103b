"""Vanillas as the market sees them: an option on a forward, times a discount or an annuity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic.implied import implied_deviation, intrinsic_value
from diffmc.analytic.lognormal import lognormal_option
from diffmc.core.arrays import matmul
from diffmc.core.curve import accumulated
from diffmc.core.model import Model
from diffmc.models.equity import AssetModel
from diffmc.models.hjm import HJM
from diffmc.models.libor import LiborMarketModel
from diffmc.models.rates import fixed_leg
from diffmc.products.caps import Caplet
from diffmc.products.european import European
from diffmc.products.swaption import Swaption


class Vanillas(NamedTuple):
    """Arrays with an entry for each option. ``sign`` is 1 for a call or a payer, and else −1."""

    forward: Array
    strike: Array
    discount: Array
    expiry: np.ndarray
    sign: np.ndarray

    @property
    def intrinsic(self) -> Array:
        return self.discount * intrinsic_value(self.forward, self.strike, self.sign)

    def black_prices(self, vols: Array, shift: Any = 0.0) -> Array:
        deviation = vols * np.sqrt(self.expiry)
        forward, strike = self.forward + shift, self.strike + shift
        call, put = (lognormal_option(forward, strike, deviation, kind) for kind in ("call", "put"))
        return self.discount * jnp.where(self.sign > 0, call, put)

    def vols(self, prices: Array, convention: str) -> Array:
        """Zero for a price at or below the intrinsic value, as a simulated one may be."""
        time_value = (prices - self.intrinsic) / self.discount
        return implied_deviation(time_value, self.forward, self.strike, convention) / np.sqrt(
            self.expiry
        )


def is_vanilla(model: Model, product: Any) -> bool:
    if isinstance(model, LiborMarketModel | HJM):
        return isinstance(product, Swaption | Caplet) and product.kind != "straddle"
    return isinstance(model, AssetModel) and model.assets is None and isinstance(product, European)


def vanillas(model: Any, products: Sequence[Any]) -> Vanillas:
    """Each of the products must be one that ``is_vanilla`` accepts."""
    strike = jnp.stack([product.strike for product in products])
    sign = np.array([1 if product.kind in ("call", "payer") else -1 for product in products])
    if isinstance(model, AssetModel):
        expiry = np.array([product.expiry for product in products])
        discount = jnp.exp(-accumulated(model.rate, expiry))
        return Vanillas(model._forward_prices(expiry), strike, discount, expiry, sign)
    swaps = Swaps.of(model, products)
    rate, annuity = swaps.rates_and_annuities(model._simple_forwards)
    return Vanillas(rate, strike, annuity, model.tenor.dates[swaps.start], sign)


class Swaps(NamedTuple):
    """The swaps that some swaptions or caplets are on, by their places in a model's tenor."""

    start: np.ndarray
    end: np.ndarray
    coupons: np.ndarray  # the fixed leg's accrual on each tenor date
    accruals: np.ndarray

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
        starts, ends = np.transpose(spans)
        return Swaps(starts, ends, coupons, tenor.accruals)

    def bonds(self, forwards: Array) -> Array:
        return jnp.exp(-jnp.cumsum(jnp.append(0, jnp.log1p(self.accruals * forwards))))

    def rates_and_annuities(self, forwards: Array) -> tuple[Array, Array]:
        bonds = self.bonds(forwards)
        annuity = matmul(jnp.asarray(self.coupons), bonds)
        return (bonds[self.start] - bonds[self.end]) / annuity, annuity
