import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import BASE, assert_agrees, assert_trees_close, black_scholes, reference_prices

FIXINGS = [0.13, 0.4, 0.77]


def model_of(row):
    return dm.BlackScholes(*(row[name] for name in ("spot", "vol", "rate", "dividend")))


def test_published_europeans():
    for row in reference_prices("european"):
        option = dm.European(row["strike"], row["maturity"], row["kind"])
        estimate = dm.price(model_of(row), option, key=0, paths=2**22)
        assert_agrees(estimate, row["check"], cap=0.006 * row["check"])


def test_published_asians():
    rows = [(row, "arithmetic") for row in reference_prices("asian_arithmetic")]
    for row, average in [*rows, (reference_prices("asian_geometric")[0], "geometric")]:
        option = dm.Asian(row["strike"], row["fixing_times"], row["kind"], average)
        estimate = dm.price(model_of(row), option, key=0, paths=2**21)
        assert_agrees(estimate, row["check"], cap=0.0015 * row["check"])


@pytest.mark.parametrize("max_step", [None, 0.07])
def test_european_on_curves_with_bucketed_greeks(max_step):
    model = black_scholes(rate=dm.Curve([0.5, 1, 3], [0.01, 0.03, 0.04]), dividend=0.02)
    risk = dm.greeks(model, dm.European(95, 0.8, "put"), key=0, paths=2**19, max_step=max_step)
    value, gradient = jax.value_and_grad(
        lambda m: dm.analytic.black_scholes(
            spot=m.spot,
            strike=95,
            expiry=0.8,
            vol=m.vol,
            rate=m.rate,
            dividend=m.dividend,
            kind="put",
        )
    )(model)
    assert_agrees(risk.price, value, cap=0.012)
    for found, error, expected in zip(
        *map(jax.tree.leaves, (risk.value, risk.stderr, gradient)), strict=True
    ):
        assert_agrees((found, error), expected, cap=0.003 * abs(expected))


@pytest.mark.parametrize(
    "terms",
    [
        {"fixings": [0, *FIXINGS]},
        {"fixings": FIXINGS, "kind": "put", "past": [90, 104], "payment": 1.0},
    ],
)
def test_geometric_asian_matches_its_closed_form(terms):
    option = dm.Asian(100, **terms, average="geometric")
    estimate = dm.price(black_scholes(), option, key=0, paths=2**20)
    assert_agrees(estimate, dm.analytic.geometric_asian(**BASE, strike=100, **terms), cap=0.007)


def test_seasoned_asians():
    sure = dm.Asian(50, FIXINGS, past=[200, 210], payment=1)
    over = dm.Asian(100, [], past=[100, 110], payment=0.5)
    risk = dm.greeks(black_scholes(), [sure, over], key=0)
    growth = np.exp(0.05 * np.array(FIXINGS)).sum()
    expected = [np.exp(-0.05) * ((410 + 100 * growth) / 5 - 50), 5 * np.exp(-0.025)]
    assert_agrees(risk.price, expected, cap=0.03)
    assert_agrees((risk.value.spot, risk.stderr.spot), [np.exp(-0.05) * growth / 5, 0], cap=3e-4)


def test_floating_strike_on_two_fixings_is_half_a_european():
    estimate = dm.price(black_scholes(), dm.Asian(None, [0, 1]), key=0, paths=2**18)
    assert_agrees(estimate, dm.analytic.black_scholes(**BASE, strike=100, expiry=1) / 2, cap=0.02)


def test_a_users_payoff_with_params_equals_the_built_in():
    def asian(spots, params):
        return jnp.maximum(spots.mean() - params["strike"], 0)

    own = dm.Payoff(asian, FIXINGS, params={"strike": 100})
    ours, theirs = (
        dm.greeks(black_scholes(), p, key=0, terms=True) for p in (dm.Asian(100, FIXINGS), own)
    )
    assert_trees_close((theirs.price, theirs.value), (ours.price, ours.value))
    assert theirs.terms.value.params["strike"] == pytest.approx(ours.terms.value.strike)


def test_a_payoff_with_running_state_differentiates_both_ways():
    def capped_gains(spots):
        def fix(total, spot):
            return jnp.minimum(total + jnp.maximum(spot - 100, 0), 20), None

        return jax.lax.scan(fix, 0.0, spots)[0]

    def value(spot):
        return dm.price(black_scholes(spot=spot), dm.Payoff(capped_gains, FIXINGS), key=0).value

    reverse = jax.jit(jax.grad(value))(100.0)
    assert reverse == pytest.approx(jax.jvp(value, (100.0,), (1.0,))[1])
    assert reverse == pytest.approx(float(value(100.001) - value(99.999)) / 0.002, rel=2e-3)
