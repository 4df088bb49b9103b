"""Black's formula in NumPy, so that a chain of any length needs no compiling.

A value is that of the option out of the money, undiscounted and on a unit forward. ``k`` is the
logarithm of its strike, and a deviation is vol × √time.
"""

import numpy as np
from scipy.special import log_ndtr

_DEVIATIONS = np.log(1e-9), np.log(40.0)


def log_value(k: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    d = deviation / 2 - abs(k) / deviation
    first = log_ndtr(d)
    share = -np.expm1(np.minimum(abs(k) + log_ndtr(d - deviation) - first, -1e-300))
    return np.minimum(k, 0) + first + np.log(share)


def vega(k: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """In the deviation."""
    return np.exp(-((deviation / 2 - k / deviation) ** 2) / 2) / np.sqrt(2 * np.pi)


def implied_deviation(k: np.ndarray, value: np.ndarray) -> np.ndarray:
    """NaN where none gives the value."""
    from scipy.optimize.elementwise import find_root  # slow to import

    with np.errstate(all="ignore"):
        least = np.maximum(np.log(abs(k) / 45), _DEVIATIONS[0])  # no float is further out
        found = find_root(
            lambda x, k, target: log_value(k, np.exp(x)) - target,
            (least, _DEVIATIONS[1]),
            args=(k, np.log(value)),
            tolerances={"xatol": 1e-14},
        )
    return np.where(found.success & (value < np.exp(np.minimum(k, 0))), np.exp(found.x), np.nan)
