"""Bermudan calls and puts under Black-Scholes, by backward quadrature on a grid of log spots."""

import numpy as np

_POINTS_A_DEVIATION = 200


def bermudan(kind, spot, strike, vol, rate, dividend, expiry, dates, cash=None):
    """The price and the delta, with ``dates`` equally spaced exercise dates after today.

    ``cash`` maps the number of a date, from 1, to a dividend that is paid half a step before it.
    """
    cash, sign, total = cash or {}, 1 if kind == "call" else -1, vol * np.sqrt(expiry)
    gap, dt = total / _POINTS_A_DEVIATION, expiry / dates
    below = int((7 * total + 3 * sum(cash.values()) / spot) / gap)
    x = gap * np.arange(-below, int((7 + total) * _POINTS_A_DEVIATION))

    def spots(time):
        """The grid moves with the drift, so that every step is a centred normal."""
        return spot * np.exp(x + (rate - dividend - vol**2 / 2) * time)

    def earlier(value, time):
        deviation = vol * np.sqrt(time) / gap
        reach = int((7 + vol * np.sqrt(time)) * deviation)
        chances = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
        padded = np.pad(value, reach, "edge")
        return np.exp(-rate * time) * np.convolve(padded, chances / chances.sum(), "valid")

    value = np.zeros_like(x)
    for date in range(dates, 0, -1):
        value = np.maximum(value, sign * (spots(date * dt) - strike))
        if date in cash:
            before = spots((date - 0.5) * dt)
            value = earlier(np.interp(before - cash[date], before, earlier(value, dt / 2)), dt / 2)
        else:
            value = earlier(value, dt)
    return value[below], (value[below + 1] - value[below - 1]) / (2 * spot * np.sinh(gap))
