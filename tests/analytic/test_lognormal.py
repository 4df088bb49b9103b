import jax
import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm
from tests.helpers import BASE, reference_prices


def market(row):
    return {name: row[name] for name in ("spot", "strike", "vol", "rate", "dividend", "kind")}


def test_black_matches_quantlib():
    strikes = np.array([0.001, 0.03, 0.05, 0.2])
    prices = {
        kind: dm.analytic.black(
            forward=0.04, strike=strikes, expiry=4, vol=0.3, discount=0.7, kind=kind
        )
        for kind in ("call", "put", "straddle")
    }
    for kind, theirs in ("call", ql.Option.Call), ("put", ql.Option.Put):
        expected = [ql.blackFormula(theirs, strike, 0.04, 0.6, 0.7) for strike in strikes]
        np.testing.assert_allclose(prices[kind], expected, rtol=1e-9, atol=1e-16)
    np.testing.assert_allclose(prices["straddle"], prices["call"] + prices["put"])


def test_published_european_prices():
    for row in reference_prices("european"):
        value = dm.analytic.black_scholes(**market(row), expiry=row["maturity"])
        assert value == pytest.approx(row["check"], rel=1e-11)


def test_geometric_asian_of_clewlow_and_strickland():
    value = dm.analytic.geometric_asian(
        spot=100, strike=100, fixings=np.arange(1, 11) / 10, vol=0.2, rate=0.06, dividend=0.03
    )
    assert value == pytest.approx(5.3425606635, abs=1e-10)


@pytest.mark.parametrize(
    ("change", "value"),
    [({"vol": 0.0}, 100 - 90 * np.exp(-0.05)), ({"expiry": 0.0}, 10), ({"strike": 0.0}, 100)],
)
def test_degenerate_options_have_finite_gradients(change, value):
    inputs = BASE | {"strike": 90.0, "expiry": 1.0} | change
    result, gradient = jax.value_and_grad(lambda x: dm.analytic.black_scholes(**x))(inputs)
    assert result == pytest.approx(value)
    assert gradient["spot"] == pytest.approx(1)
    assert np.isfinite(list(gradient.values())).all()
