"""Checking the quotes that a model is to be fitted to."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from diffmc.analytic.implied import CONVENTIONS
from diffmc.calibration.conventions import Contracts, Vanillas, is_vanilla
from diffmc.calibration.formulae import quotes_room
from diffmc.core.checked import PLAUSIBLE_VOL
from diffmc.core.dates import Undated
from diffmc.core.model import Model
from diffmc.core.padding import repeating_last
from diffmc.core.rows import Rows
from diffmc.engine.programs.compiled import compiled

_LARGEST_RATE_VOL = 0.1  # normal: a thousand basis points
_CALENDAR_SLACK = 0.02


@compiled
def _terms(model: Undated, contracts: Contracts) -> Vanillas:
    return contracts.under(model.model)


@compiled
def _black_vols(options: Vanillas, prices: Array) -> Array:
    return options.vols(prices, "black")


def terms_on_host(model: Model, products: Sequence[Any]) -> Vanillas:
    contracts = Contracts.of(model, products, quotes_room(len(products)))
    found = _terms(Undated.of(model), contracts)
    return Vanillas._make(np.asarray(x)[: len(products)] for x in found)


def _implied(options: Vanillas, prices: np.ndarray) -> np.ndarray:
    padded = jax.tree.map(lambda x: repeating_last(x, quotes_room(len(x))), (options, prices))
    return np.asarray(_black_vols(*padded))[: len(prices)]


def check_quotes(
    rows: Rows,
    model: Model,
    products: Sequence[Any],
    quotes: np.ndarray,
    convention: str,
    strict: bool,
) -> None:
    """With ``strict``, refuse arbitrage too, as judged by the model's own spot and curves."""
    known = np.array([is_vanilla(model, product) for product in products])
    if convention in CONVENTIONS:
        rows.require(
            known,
            lambda i: (
                "a vol can be quoted for a European on one asset, or for a Swaption or a "
                f"Caplet on a term rate that has yet to fix; got a {type(products[i]).__name__} "
                f"under {type(model).__name__}"
            ),
        )
    if not known.any():
        return
    # Other rows borrow a vanilla's terms, and pass every test.
    stand_in = products[int(known.argmax())]
    products = [
        product if usable else stand_in for product, usable in zip(products, known, strict=True)
    ]
    options = terms_on_host(model, products)
    if convention in CONVENTIONS:
        _check_vols(rows, options, quotes, convention, model._is_of_rates)
    elif strict:
        _check_prices(rows, options, quotes, known, model._is_of_rates)
    if strict and not model._is_of_rates and convention != "normal":
        vols = quotes if convention == "black" else _implied(options, quotes)
        if convention == "price":  # too little time value says nothing about the vol
            known &= quotes - np.asarray(options.intrinsic) > 1e-4 * options.forward
        _check_calendar(rows, options, np.where(known, vols, np.nan))


def _check_vols(
    rows: Rows, options: Vanillas, vols: np.ndarray, convention: str, rates: bool
) -> None:
    forward, strike = options.forward, options.strike
    rows.require(options.expiry > 0, lambda i: "an option that expires today has no vol")
    largest: Any = PLAUSIBLE_VOL
    example = "20% is 0.20"
    if convention == "black":
        rows.require(
            (forward > 0) & (strike > 0),
            lambda i: (
                f"a Black vol needs a positive forward and strike; got {forward[i]:g} and "
                f"{strike[i]:g}. Use quoted_as='normal'"
            ),
        )
    elif rates:
        largest, example = _LARGEST_RATE_VOL, "60 basis points is 0.006"
    else:
        largest, example = PLAUSIBLE_VOL * forward, "a normal vol is in the units of the spot"
    rows.require(
        (vols > 0) & (vols <= largest),
        lambda i: f"vols are positive decimals, so {example}; got {vols[i]:g}",
    )


def _check_prices(
    rows: Rows, options: Vanillas, prices: np.ndarray, known: np.ndarray, rates: bool
) -> None:
    low = np.asarray(options.intrinsic)
    # A simulated or rounded price of an option deep in the money may fall a little short.
    rows.require(
        ~known | (prices >= (1 - 1e-3) * low),
        lambda i: (
            f"the price {prices[i]:g} is below the discounted intrinsic value, {low[i]:g}, "
            "which is an arbitrage. check_arbitrage=False fits it anyway"
        ),
    )
    high = options.discount * np.where(
        options.sign > 0, options.forward, np.maximum(options.strike, 0)
    )
    high = options.discount * (1 + abs(options.strike)) if rates else np.maximum(high, low)
    rows.require(
        ~known | (prices <= high),
        lambda i: (
            f"the price {prices[i]:g} is above {high[i]:g}, the most that the option can be "
            "worth, which is an arbitrage. Notionals are 1; check_arbitrage=False fits it anyway"
        ),
    )


def _check_calendar(rows: Rows, options: Vanillas, vols: np.ndarray) -> None:
    """Total variance must not fall at one moneyness, where a later expiry's quotes are near it."""
    expiry, total = options.expiry, vols**2 * options.expiry
    with np.errstate(all="ignore"):
        k = np.log(options.strike / options.forward)
    usable = np.isfinite(total + k)
    blamed = np.full(len(k), -1)
    for time in np.unique(expiry[usable])[::-1]:
        own = np.flatnonzero(usable & (expiry == time))
        own = own[np.argsort(k[own])]
        reach = np.sqrt(total) / 4
        near = usable & (expiry < time) & (k > k[own[0]] - reach) & (k < k[own[-1]] + reach)
        falls = near & (np.interp(k, k[own], total[own]) < (1 - _CALENDAR_SLACK) * total)
        blamed[falls] = own[abs(k[falls, None] - k[own]).argmin(1)]

    def quote(i: int) -> str:
        return f"{vols[i]:.2%} at expiry {expiry[i]:g} and strike {options.strike[i]:g}"

    rows.require(
        blamed < 0,
        lambda i: (
            f"calendar arbitrage: the vol of {quote(i)} has more total variance than "
            f"{quote(blamed[i])}, in {rows.name(blamed[i])}. check_arbitrage=False fits them anyway"
        ),
    )
