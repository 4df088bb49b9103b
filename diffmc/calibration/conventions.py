"""Vanillas as the market sees them: an option on a forward, times a discount or an annuity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic.implied import implied_deviation, intrinsic_value
from diffmc.analytic.lognormal import lognormal_option
from diffmc.calibration.short_rate import Periods
from diffmc.core.arrays import matmul, numpy_for
from diffmc.core.model import Model
from diffmc.core.padding import repeating_last
from diffmc.models.curves.places import fixed_leg
from diffmc.models.equity import AssetModel
from diffmc.models.hjm import HJM
from diffmc.models.hull_white import HullWhite
from diffmc.models.libor import LiborMarketModel
from diffmc.products.caps import Caplet
from diffmc.products.european import European
from diffmc.products.swaption import Legs, Swaption


def _fixed_coupons(model: Any, product: Caplet | Swaption) -> tuple[np.ndarray, np.ndarray]:
    """Their edges and accruals."""
    if isinstance(product, Caplet):
        return product._coupons(model)
    legs, tenor = product._legs(model, product.expiry, "expiry"), model.tenor
    leg = legs[1]
    if isinstance(legs, Legs):
        return np.append(leg.date, leg.payments), leg.amounts
    start, end = tenor.index([leg.date, leg.maturity]).tolist()
    edges = tenor.dates[np.append(start, fixed_leg(tenor, start, end, float(leg.period)))]
    return edges, np.diff(edges)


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
            edges, accruals = _fixed_coupons(model, product)
            places = tenor.index(edges)
            np.add.at(row, places[1:], accruals)
            spans.append(places[[0, -1]])
        starts, ends = np.transpose(spans).astype(np.uint32)
        return Swaps(starts, ends, coupons)

    def rates_and_annuities(self, forwards: Array, accruals: np.ndarray) -> tuple[Array, Array]:
        bonds = jnp.exp(-jnp.cumsum(jnp.append(0, jnp.log1p(accruals * forwards))))
        annuity = matmul(jnp.asarray(self.coupons), bonds)
        return (bonds[self.start] - bonds[self.end]) / annuity, annuity


def is_vanilla(model: Model, product: Any) -> bool:
    if isinstance(model, LiborMarketModel | HJM | HullWhite):
        if isinstance(product, Caplet):
            return product.kind != "straddle" and not product.compounded and product.past is None
        return isinstance(product, Swaption)
    alone = isinstance(model, AssetModel) and model.assets is None
    return alone and isinstance(product, European) and not product.asset


class Contracts(NamedTuple):
    """Vanillas' terms, with an entry for each. ``sign`` is 1 for a call or a payer, and else −1."""

    strike: Any
    expiry: Any
    sign: Any
    swaps: Swaps | Periods | None

    @staticmethod
    def of(model: Any, products: Sequence[Any], size: int) -> "Contracts":
        """Padded to ``size``. Each product is a vanilla, or has a formula under ``HullWhite``."""
        strikes = [product.strike for product in products]
        sign = np.array([1.0 if x.kind in ("call", "payer") else -1.0 for x in products])
        swaps: Swaps | Periods | None
        if isinstance(model, HullWhite):
            swaps = Periods.of(model, products)
            expiry = swaps.edges[:, 0]
        elif model.tenor is not None:
            swaps = Swaps.of(model, products)
            expiry = model.tenor.dates[swaps.start]
        else:
            swaps, expiry = None, [x.expiry for x in products]
        found = Contracts(numpy_for(*strikes).array(strikes), np.array(expiry), sign, swaps)
        return jax.tree.map(lambda x: repeating_last(x, size), found)

    def under(self, model: Any) -> "Vanillas":
        if self.swaps is None:
            growth, cash, interest = model._forward_carry(self.expiry)
            forward = jnp.exp(growth) * (model.spot - cash)
            discount = jnp.exp(-interest)
        elif isinstance(self.swaps, Periods):
            forward, discount = self.swaps.rates_and_annuities(model)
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
