"""An average-strike option may expire after its last fixing."""

import numpy as np
import pytest
from scipy.stats import norm

import diffmc as dm
from tests.helpers import assert_agrees

MARKET = {"spot": 100, "vol": 0.25, "rate": 0.03, "dividend": 0.01}
MODEL = dm.BlackScholes(**MARKET)


def geometric(fixings, expiry, past, weights, sign, payment):
    """Margrabe's formula, for the spot at expiry against the geometric mean."""
    shares, times = np.divide(weights, sum(weights)), np.array([*fixings, expiry])
    covariance = 0.25**2 * np.minimum.outer(times, times)
    logs = np.log(100) + (0.02 - 0.25**2 / 2) * times
    mean, last = np.append(shares[len(past) :], 0), np.eye(len(times))[-1]
    known = shares[: len(past)] @ np.log(past)
    strike = np.exp(known + mean @ logs + mean @ covariance @ mean / 2)
    spot, deviation = (
        100 * np.exp(0.02 * expiry),
        ((last - mean) @ covariance @ (last - mean)) ** 0.5,
    )
    d = np.log(spot / strike) / deviation + deviation / 2
    option = sign * (spot * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - deviation)))
    return np.exp(-0.03 * payment) * option


def test_the_spot_at_expiry_is_set_against_the_average():
    seasoned = {"past": [90, 120], "weights": [1, 2, 3, 4], "average": "geometric"}
    settled = dm.analytic.black_scholes(**MARKET, strike=105, expiry=2)
    cases = [
        (dm.Asian(None, [1], expiry=2), 10.65531),
        (dm.Asian(None, [], past=[90, 120], expiry=2), settled),
        (
            dm.Asian(None, [0.5, 1], "put", expiry=2, payment=3, **seasoned),
            geometric([0.5, 1], 2, [90, 120], [1, 2, 3, 4], -1, 3),
        ),
        # A later payment alone only delays what the last fixing has decided.
        *(
            (
                dm.Asian(None, [0.5, 1], expiry=expiry, payment=2, **seasoned),
                geometric([0.5, 1], 1, [90, 120], [1, 2, 3, 4], 1, 2),
            )
            for expiry in (None, 1)
        ),
    ]
    options, exact = zip(*cases, strict=True)
    assert_agrees(dm.price(MODEL, options, key=0), exact, cap=0.01)


@pytest.mark.parametrize("method", ["adjoint", "bump"])
def test_greeks_with_a_twin_that_is_struck_at_the_spot(method):
    risk = dm.greeks(MODEL, dm.Asian(None, [1], expiry=2), key=0, controls=dm.Twin(), method=method)
    assert_agrees(risk.price, 10.65531, cap=0.02)
    assert_agrees((risk.value.spot, risk.stderr.spot), 0.1065531, cap=1e-3)


@pytest.mark.parametrize(
    ("strike", "fixings", "terms", "message"),
    [
        (None, [1], {"expiry": 0.5}, "expiry must not be before the last fixing, 1; got 0.5"),
        (None, [1], {"expiry": 2, "payment": 1.5}, "payment must not be before .* 2; got 1.5"),
        (100, [1], {"expiry": 2}, "give payment"),
        (None, [], {"expiry": 2}, "at least one date"),
        (None, [], {"past": [100]}, "at least one date"),
    ],
)
def test_terms_that_make_no_contract_are_refused(strike, fixings, terms, message):
    with pytest.raises(ValueError, match=message):
        dm.Asian(strike, fixings, **terms)
