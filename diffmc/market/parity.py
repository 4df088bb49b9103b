"""Forwards and discounts from put-call parity: ``call − put = discount × (forward − strike)``.

Stale quotes lie far from that line, and may be nearly half of all. So the line is first the one
that most pairs agree with, to within their spreads, and only those pairs are regressed on. One
expiry's slope says little about a short or a thinly quoted discount, so the discounts are then
smoothed across expiries, each in proportion to its own error.
"""

from typing import NamedTuple

import numpy as np

LEAST_PAIRS = 3
_CANDIDATES = 60  # pairs nearest the money, through two of which each trial line goes
_RATE, _RATE_DRIFT = 0.1, 0.02  # a rate's likely size, and its likely change over a year


class Line(NamedTuple):
    """It passes through ``(strike, gap)``. ``error`` is that of the discount's logarithm."""

    strike: float
    gap: float
    discount: float
    error: float

    def forward(self, discount: float) -> float:
        return self.strike + self.gap / discount


def _trial_misses(strikes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A row for each line that slopes down, of how far each pair is from it."""
    near = np.argsort(abs(gaps))[:_CANDIDATES]
    a, b = (near[x] for x in np.triu_indices(len(near), 1))
    slopes = (gaps[b] - gaps[a]) / (strikes[b] - strikes[a])
    misses = gaps - gaps[a, None] - slopes[:, None] * (strikes - strikes[a, None])
    return abs(misses[slopes < 0])


def fitted_line(strikes: np.ndarray, gaps: np.ndarray, slack: np.ndarray) -> Line | None:
    """From one expiry's ``call − put`` at the mids, and half the sum of their spreads."""
    if len(strikes) < LEAST_PAIRS or not len(misses := _trial_misses(strikes, gaps)):
        return None
    if np.median(slack) == 0:  # prices alone: their own scatter stands in for spreads
        scatter = np.sort(misses)[:, max(len(strikes) // 2, 2)].min()
        slack = np.maximum(slack, 5 * scatter)
    slack = np.maximum(slack, np.median(slack) / 4 + 1e-9 * strikes)
    miss = misses[(np.minimum(misses / slack, 1) ** 2).sum(1).argmin()]
    for _ in range(3):
        if (agree := miss <= slack).sum() < LEAST_PAIRS:
            return None
        weights = agree / slack**2
        strike, gap = (np.average(x, weights=weights) for x in (strikes, gaps))
        spread = weights @ (strikes - strike) ** 2
        discount = weights @ ((strike - strikes) * (gaps - gap)) / spread
        miss = abs(gaps - gap + discount * (strikes - strike))
    if discount <= 0 or strike + gap / discount <= 0:
        return None
    error = np.sqrt(weights @ miss**2 / (agree.sum() - 2) / spread) / discount
    return Line(strike, gap, discount, error)


def smoothed_discounts(times: np.ndarray, lines: list[Line]) -> np.ndarray:
    """The likeliest, if the forward rate wanders from one expiry to the next as a random walk."""
    logs, errors = np.transpose([(np.log(line.discount), line.error + 1e-12) for line in lines])
    periods = np.diff(times, prepend=0)
    rates = np.diff(np.eye(len(times)), axis=0, prepend=0) / periods[:, None]
    moves = np.diff(rates, axis=0) / (_RATE_DRIFT * np.sqrt(periods[1:] + periods[:-1]))[:, None]
    moves = np.vstack([rates[0] / _RATE, moves])
    system = np.vstack([np.eye(len(times)), moves * errors])
    shifts = np.linalg.lstsq(system, np.append(0 * logs, -moves @ logs))[0]
    return np.exp(logs + errors * shifts)


def implied_spot(times: np.ndarray, forwards: np.ndarray, discounts: np.ndarray) -> float:
    """The first forward, discounted, plus dividends at the yield between the nearest expiries.

    Over a short span one dividend would look like a huge yield, so then none is added.
    """
    near = np.searchsorted(times, times[0] + max(0.15, times[0])) + 1
    times, logs = times[:near], np.log(forwards * discounts)[:near]
    paid = -np.polyfit(times, logs, 1)[0] if np.ptp(times) >= times[0] / 2 else 0
    return float(np.exp(logs[0] + paid * times[0]))
