"""Backward quadrature under Black-Scholes, for one asset."""

import numpy as np

POINTS = 1601


class Tree:
    def __init__(self, spot, vol, rate, dividend, horizon):
        self.vol, self.rate, self.drift = vol, rate, rate - dividend - vol**2 / 2
        self.x = np.linspace(-1, 1, POINTS) * (7 * vol * horizon**0.5 + abs(self.drift) * horizon)
        self.spots = spot * np.exp(self.x)

    def chances(self, dt):
        """Discounted, from each row's spot to each column's."""
        moves = (self.x[None] - self.x[:, None] - self.drift * dt) / (self.vol * dt**0.5)
        density = np.exp(-(moves**2) / 2)
        return np.exp(-self.rate * dt) * density / density.sum(1, keepdims=True)

    def above(self, level):
        """The share of each point's cell that is above a level."""
        return np.clip(0.5 + np.log(self.spots / level) / (self.x[1] - self.x[0]), 0, 1)

    def survivals(self, level, dt):
        distance = np.maximum(np.log(self.spots / level), 0)
        return -np.expm1(-2 * np.outer(distance, distance) / (self.vol**2 * dt))

    def today(self, values):
        """The price and the delta."""
        below, here, above = values[POINTS // 2 - 1 : POINTS // 2 + 2]
        return here, (above - below) / np.ptp(self.spots[POINTS // 2 - 1 : POINTS // 2 + 2])


def callable_note(market, dates, coupon, barrier, knock_in, choose, continuous=False):
    """Quarterly and struck at 100, with no memory. ``choose`` is ``np.minimum`` for the issuer."""
    tree = Tree(**market, horizon=dates / 4)
    step, paid = tree.chances(0.25), coupon * tree.above(100 * barrier)
    knocked = np.minimum(tree.spots / 100, 1)
    safe = 1 - (1 - knocked) * (1 - tree.above(100 * knock_in))
    kept = step * tree.survivals(100 * knock_in, 0.25) if continuous else step
    for date in range(dates, 0, -1):
        knocked, safe = step @ (knocked + paid), step @ (knocked + paid) + kept @ (safe - knocked)
        if date > 1:
            knocked, safe = choose(knocked, 1), choose(safe, 1)
    return tree.today(safe)
