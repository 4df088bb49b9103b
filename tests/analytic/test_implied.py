import jax
import numpy as np
import pytest
import QuantLib as ql

import diffmc as dm


@pytest.mark.parametrize(
    ("convention", "formula"), [("black", dm.analytic.black), ("normal", dm.analytic.bachelier)]
)
def test_vols_come_back_from_thirty_deviations_out(convention, formula):
    vols, moves = np.array([[0.001], [0.2], [2.5]]), np.array([0, 1e-9, 0.1, 1, 5, 15, 30])
    for kind, sign in ("call", 1), ("put", -1):
        strike = np.exp(sign * moves * vols) if convention == "black" else 1 + sign * moves * vols
        terms = {"forward": 1, "strike": strike, "expiry": 1, "discount": 0.9, "kind": kind}
        found = dm.analytic.implied_vol(
            price=formula(vol=vols, **terms), quoted_as=convention, **terms
        )
        np.testing.assert_allclose(found, np.broadcast_to(vols, found.shape), rtol=1e-8)


@pytest.mark.parametrize("convention", ["black", "normal"])
@pytest.mark.parametrize("forward", [90.0, 100.0, 120.0])
def test_the_inverse_has_the_inverse_derivatives_at_the_money_too(convention, forward):
    formula, vol = (
        (dm.analytic.black, 0.3) if convention == "black" else (dm.analytic.bachelier, 30.0)
    )

    def round_trip(x):
        terms = {"forward": x[0], "strike": 100, "expiry": 2}
        return dm.analytic.implied_vol(
            price=formula(vol=x[1], **terms), quoted_as=convention, **terms
        )

    np.testing.assert_allclose(
        jax.jit(jax.grad(round_trip))(np.array([forward, vol])), [0, 1], atol=1e-9
    )


def test_bachelier_against_quantlib():
    found = dm.analytic.bachelier(
        forward=-0.002, strike=0.001, expiry=4, vol=0.006, discount=3, kind="put"
    )
    assert found == pytest.approx(ql.bachelierBlackFormula(ql.Option.Put, 0.001, -0.002, 0.012, 3))


def test_prices_outside_the_bounds():
    terms = {"forward": 100, "strike": 90, "expiry": 1}
    assert dm.analytic.implied_vol(price=10, **terms) == 0
    with pytest.raises(ValueError, match=r"intrinsic value; got price\[1\] = 9"):
        dm.analytic.implied_vol(price=[12, 9], **terms)
    with pytest.raises(ValueError, match="below the discounted forward"):
        dm.analytic.implied_vol(price=100, **terms)
    assert np.isnan(jax.jit(lambda price: dm.analytic.implied_vol(price=price, **terms))(9.0))
