"""Chains whose forwards and vols are known."""

import functools

import numpy as np
import pandas as pd
from scipy.special import ndtr

import diffmc as dm
from tests.helpers import market_file

TODAY = pd.Timestamp("2026-01-30")
SPOT, RATE, DIVIDEND = 100.0, 0.04, 0.015


def ssvi(time, k, level=0.2):
    """Gatheral and Jacquier's (2014) surface, with numbers for which it has no arbitrage."""
    theta, rho = level**2 * time, -0.6
    phi = 1 / np.sqrt(theta * (1 + theta))
    root = np.sqrt((phi * k + rho) ** 2 + 1 - rho**2)
    return np.sqrt(theta / 2 * (1 + rho * phi * k + root) / time)


def forward(time):
    return SPOT * np.exp((RATE - DIVIDEND) * time)


def black(k, total, sign=1):
    d = np.sqrt(total) / 2 - k / np.sqrt(total)
    return sign * (ndtr(sign * d) - np.exp(k) * ndtr(sign * (d - np.sqrt(total))))


def table(days=(30, 91, 365), spread=0.02, level=0.2):
    parts = []
    for time, sign in ((day / 365, sign) for day in days for sign in (1, -1)):
        strikes = np.round(SPOT * np.exp(level * np.sqrt(time) * np.linspace(-2.4, 1.6, 21)), 2)
        k = np.log(strikes / forward(time))
        mid = SPOT * np.exp(-DIVIDEND * time) * black(k, ssvi(time, k, level) ** 2 * time, sign)
        half = np.minimum(spread, mid / 2)
        expiry, kind = TODAY + pd.Timedelta(days=round(365 * time)), ["put", "call"][sign > 0]
        terms = {"expiry": expiry, "strike": strikes, "kind": kind}
        parts.append(pd.DataFrame(terms | {"bid": mid - half, "ask": mid + half}))
    return pd.concat(parts, ignore_index=True)


@functools.cache
def spx(day):
    return dm.market.read(market_file(f"spx_{day}_chain"))


def euro_stoxx():
    quotes = dm.market.read(market_file("sx5e_2010-03-01_vols"))
    return dm.market.Chain.from_vols(quotes.expiry, quotes.strike, quotes.vol, spot=2772.7)


DAYS = ["2011-01-24", "2026-01-30"]
