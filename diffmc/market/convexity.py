"""Finding the quotes of one expiry that their neighbours contradict.

Call prices must fall with the strike and be convex in it. Some such curve passes between all the
bids and asks just if no bid is above the lower convex hull of the asks.
"""

import numpy as np


def _hull(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The corners of the lower hull, as far as its lowest point. ``x`` is increasing."""
    from scipy.optimize import isotonic_regression  # slow to import

    end = y.argmin() + 1
    if end == 1:
        return np.zeros(1, int)
    widths = np.diff(x[:end])
    return isotonic_regression(np.diff(y[:end]) / widths, weights=widths).blocks


def _conflicts(x: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bids that are too high, and the asks on either side that make them so."""
    corners = _hull(x, ask)
    high = np.flatnonzero(bid > np.interp(x, x[corners], ask[corners]) + 1e-12)
    after = np.searchsorted(corners, high)
    return high, corners[np.clip(np.append(after - 1, after), 0, len(corners) - 1)]


def contradicted(strikes: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """Which to leave out: each time, the one whose going settles the most conflicts.

    The prices are those of calls, undiscounted and on a unit forward, in order of strike.
    """
    columns = np.c_[[0.0, 1.0, 1.0], np.stack([strikes, bid, ask])]  # a call struck at 0 is worth 1
    kept = np.arange(columns.shape[1])
    while len((found := _conflicts(*columns[:, kept]))[0]):
        high, low = found
        suspects = np.unique(low[low > 0])
        left = [len(_conflicts(*columns[:, np.delete(kept, i)])[0]) for i in suspects]
        # A low ask is blamed only if that explains more than one high bid would.
        blamed = suspects[np.argmin(left)] if min(left, default=np.inf) < len(high) - 1 else high
        kept = np.delete(kept, blamed)
    return ~np.isin(np.arange(1, columns.shape[1]), kept)
