import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import diffmc as dm
from tests.helpers import (
    assert_agrees,
    heston,
    libor,
    market_of,
    reference_prices,
    reusing_programs,
)

MARKET = {"spot": 36.0, "vol": 0.2, "rate": 0.06}
PUT = dm.Bermudan(dm.European(40, 1, "put"), np.arange(1, 51) / 50)


def lattice(spot, vol, rate, dates=50):
    """The same put, by backward quadrature on a grid of log spots."""
    x, dt = np.linspace(-1.5, 1.5, 3001), 1 / dates
    payoff = np.maximum(40 - 36 * np.exp(x), 0)
    kernel = (
        norm.pdf(-x[1250:1751], (rate - vol**2 / 2) * dt, vol * np.sqrt(dt))
        * 1e-3
        * np.exp(-rate * dt)
    )
    value = payoff
    for _ in range(dates):
        going_on = np.convolve(value, kernel, "same")
        value = np.maximum(going_on, payoff)
    return np.interp(np.log(spot / 36), x, going_on)


def test_reference_puts():
    for key, row in enumerate(reference_prices("american_put")):
        dates = np.arange(1, 50 * row["maturity"] + 1) / 50
        option = dm.Bermudan(dm.European(row["strike"], row["maturity"], "put"), dates)
        found = dm.price(dm.BlackScholes(**market_of(row)), option, key=key)
        assert_agrees(found, row["check"], cap=0.015, bias=0.01, errors=3)


def test_reference_max_calls():
    for key, row in enumerate(reference_prices("bermudan_max_call")):
        model = dm.BlackScholes(
            [row["spot"]] * row["n_assets"], row["vol"], row["rate"], row["dividend"]
        )
        option = dm.Bermudan(
            dm.Rainbow(row["strike"], row["maturity"], "max"), row["exercise_times"]
        )
        low, high = row["ci95_low"], row["ci95_high"]
        assert_agrees(
            dm.price(model, option, key=key),
            (low + high) / 2,
            cap=0.05,
            bias=(high - low) / 2,
            errors=3,
        )


def test_a_max_call_on_unlike_assets():
    model = dm.BlackScholes([120, 100], 0.2, 0.05, [0.15, 0])
    option = dm.Bermudan(dm.Rainbow(100, 3, "max"), np.arange(1, 10) / 3)
    x, dt = np.linspace(-2, 2, 401), 1 / 3
    moves = [norm.pdf(x - x[:, None], (0.03 - q) * dt, 0.2 * np.sqrt(dt)) * 0.01 for q in (0.15, 0)]
    value = payoff = np.maximum(np.maximum.outer(120 * np.exp(x), 100 * np.exp(x)) - 100, 0)
    for _ in range(9):
        going_on = np.exp(-0.05 * dt) * moves[0] @ value @ moves[1].T
        value = np.maximum(going_on, payoff)
    assert_agrees(dm.price(model, option, key=0), going_on[200, 200], cap=0.05, bias=0.03)


def test_todays_choice_survives_a_small_move():
    option = dm.Bermudan(dm.European(40, 1, "put"), np.arange(51) / 50)
    fitted = dm.fit_exercise(dm.BlackScholes(**MARKET), option, key=0)
    moved = dm.price(dm.BlackScholes(35.5, 0.2, 0.06), fitted, key=0)
    assert_agrees(moved, lattice(35.5, 0.2, 0.06), cap=0.01, bias=0.01)


def test_greeks_against_a_lattice():
    assert lattice(**MARKET) == pytest.approx(4.4778, abs=2e-4)
    risk = dm.greeks(dm.BlackScholes(**MARKET), PUT, key=0, terms=True)
    assert risk.labels[4:] == ("terms.product.strike",)
    for name, step in ("spot", 0.2), ("vol", 2e-3), ("rate", 2e-3):
        up, down = (lattice(**MARKET | {name: MARKET[name] + sign * step}) for sign in (1, -1))
        exact = (up - down) / (2 * step)
        found = (getattr(risk.value, name), getattr(risk.stderr, name))
        assert_agrees(found, exact, cap=0.005 * abs(exact), bias=0.015 * abs(exact))


def test_a_policy_is_reusable_and_the_same_as_prices_own():
    model = dm.BlackScholes(**MARKET)
    fitted = dm.fit_exercise(model, PUT, key=0)
    assert dm.price(model, fitted, key=0).value == dm.price(model, PUT, key=0).value
    with reusing_programs():
        moved = dm.price(dm.BlackScholes(37, 0.2, 0.06), fitted, key=1)
    assert_agrees(moved, lattice(37, 0.2, 0.06), cap=0.01, bias=0.01)
    with pytest.raises(ValueError, match="needs a policy"):
        dm.integrand(model, PUT)


def test_dates_with_nothing_in_the_money_are_harmless():
    with pytest.warns(dm.DiffmcWarning, match="nothing paid"):
        assert dm.price(dm.BlackScholes(200, 0.2, 0.06), PUT, key=0).value == 0
    assert_agrees(
        dm.price(dm.BlackScholes(60, 0.2, 0.06), PUT, key=0),
        lattice(60, 0.2, 0.06),
        cap=2e-3,
        bias=1e-3,
    )


def test_the_upper_bound_brackets_the_value_even_for_a_poor_policy():
    model, dates = dm.BlackScholes([100, 100], 0.2, 0.05, 0.1), np.arange(1, 10) / 3
    poor = dm.Bermudan(
        dm.Rainbow(100, 3, "max"), dates, basis=lambda x: jnp.append(1, x[0]), pilot=2**12
    )
    with pytest.warns(dm.DiffmcWarning, match="exercise policy may lose"):
        low, high = dm.price(model, poor, key=0), dm.upper_bound(model, poor, key=0, inner=256)
    true = 13.902  # Andersen and Broadie's lattice
    assert low.value + 4 * low.stderr < true < high.value + 2 * high.stderr < true + 0.5


def test_exercise_today_and_under_a_stochastic_variance():
    option = dm.Bermudan(dm.European(150, 1, "put"), [0, 0.5], pilot=2**12)
    found = dm.price(
        heston(rate=0.1), [option, dm.Bermudan(dm.European(100, 1), [0.5], pilot=2**14)], key=0
    )
    exact = [50, dm.closed_form(heston(rate=0.1), dm.European(100, 1))]  # a call waits
    assert_agrees(found, exact, cap=0.02, bias=[0, 0.02])


def test_a_bermudan_swaption_against_its_own_bound_and_europeans():
    model, dates = libor(6), [0.5, 1, 1.5, 2, 2.5]
    option = dm.Bermudan(dm.Swaption(0.045, 0.5, 2.5), dates, pilot=2**14)
    found = dm.price(model, [option, *(dm.Swaption(0.045, t, 3 - t) for t in dates)], key=0).value
    assert 1.1 * found[1:].max() < found[0] < dm.price(model, dm.Cap(0.045, 0.5, 2.5), key=0).value
    assert dm.upper_bound(model, option, key=0, inner=128).value == pytest.approx(
        float(found[0]), rel=0.01
    )


def test_gamma_is_right_from_hessian_and_warns_from_jax():
    model = dm.BlackScholes(**MARKET)
    option = dm.Bermudan(dm.European(40, 1, "put"), [0.5], pilot=2**15)
    hessian = functools.partial(dm.hessian, model, option, wrt="spot", key=0)
    assert_agrees(hessian(), two_date_gamma(), cap=2e-3, bias=1e-3)
    with pytest.warns(dm.DiffmcWarning, match="how an exercise policy"):
        jax.hessian(
            lambda s: dm.price(dm.BlackScholes(s, 0.2, 0.06), option, key=0, paths=64).value
        )(36.0)
    assert_agrees(hessian(method="likelihood_ratio"), two_date_gamma(), cap=2e-3, bias=1e-3)


def two_date_gamma():
    z = norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    spots = np.array([[35.5], [36], [36.5]]) * np.exp(0.02 + 0.2 * np.sqrt(0.5) * z)
    later = dm.analytic.black_scholes(
        spot=spots, strike=40, expiry=0.5, vol=0.2, rate=0.06, kind="put"
    )
    return np.exp(-0.03) * np.diff(np.maximum(40 - spots, later).mean(1), 2)[0] / 0.25
