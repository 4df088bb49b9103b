"""Laws that hold for any parameters. The examples are the same in every run."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import diffmc as dm
from tests.helpers import assert_agrees

pytestmark = pytest.mark.quick
seeded = settings(
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # shrinking a failure would take minutes
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
RUN = {"paths": 4096, "sampler": dm.Plain(), "max_step": 0.25}
KEYS = st.integers(0, 2**64 - 1)


@pytest.fixture(params=["float64", "float32"])
def rounding(request):
    """Runs the test in each precision, and gives the relative error to allow."""
    with jax.enable_x64(request.param == "float64"):
        yield 1e-11 if request.param == "float64" else 2e-5


def between(low, high):
    return st.floats(low, high, allow_subnormal=False)


def sizes(least, most, zero=True):
    """Spread evenly over the powers of ten."""
    powers = between(least, most).map(lambda power: 10.0**power)
    return st.one_of(powers, st.just(0.0)) if zero else powers


def curve(rates, count):
    return st.lists(rates, min_size=count, max_size=count)


def quietly(function, *arguments, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **RUN | settings), caught


VOL = {"vol": between(0.05, 0.5)}
VARIANCE = {"v0": between(0.005, 0.2), "kappa": between(0, 5), "theta": between(0.005, 0.2)}
VARIANCE |= {"vol_of_vol": between(0, 1), "rho": between(-1, 0)}
JUMPS = {"jump_intensity": between(0, 2), "jump_log_mean": between(-0.3, 0.1)}
JUMPS |= {"jump_log_std": between(0, 0.3)}
CARRY = {"rate": between(-0.05, 0.2), "dividend": between(-0.05, 0.1)}
USUAL = {dm.BlackScholes: VOL, dm.Heston: VARIANCE, dm.Bates: VARIANCE | JUMPS}


def on_an_asset(strike, higher, barrier):
    barriers = [
        dm.Barrier(strike, 1, barrier, f"down-and-{knock}", monitoring=dates)
        for dates in ([0.5, 1], None)
        for knock in ("in", "out")
    ]
    calls = [dm.European(k, 1) for k in (0, strike, higher)]
    return [*calls, dm.European(strike, 1, "put"), dm.European(higher, 1, "put"), *barriers]


@pytest.mark.exhaustive_for("float32-Bates")
@pytest.mark.parametrize("kind", USUAL)
@seeded
@given(st.data(), KEYS, between(50, 150), between(0, 50), between(40, 99), sizes(-3, 3, False))
def test_laws_of_options_on_an_asset(kind, rounding, data, key, strike, gap, barrier, scale):
    fields = data.draw(st.fixed_dictionaries(USUAL[kind] | CARRY))

    def prices(spot, unit=1):
        products = on_an_asset(unit * strike, unit * (strike + gap), unit * barrier)
        return quietly(dm.price, kind(unit * spot, **fields), products, key=key)[0]

    estimate, slack = prices(100), 200 * rounding
    asset, call, higher_call, put, higher_put, *knocks = np.asarray(estimate.value, float)
    assert call - put == pytest.approx(asset - strike * np.exp(-fields["rate"]), abs=slack)
    assert np.reshape(knocks, (2, 2)).sum(1) == pytest.approx([call, call], abs=slack)
    assert knocks[3] <= knocks[1] + slack  # watching more closely knocks out more
    assert higher_call <= call + slack
    assert put <= higher_put + slack
    assert prices(101).value[1] >= call - slack
    np.testing.assert_allclose(prices(100, scale).value / scale, estimate.value, atol=slack)
    forward = 100 * np.exp(-fields["dividend"])
    assert_agrees((asset, estimate.stderr[0]), forward, cap=1.5, errors=5.5, bias=slack)


@pytest.mark.parametrize("kind", [dm.LiborMarketModel, dm.HJM])
@seeded
@given(curve(between(0.002, 0.12), 5), curve(between(0.02, 0.4), 4), between(0, 0.1), KEYS)
def test_laws_of_options_on_rates(kind, rounding, forwards, vols, strike, key):
    products = [
        *(dm.Swaption(k, 1, 1.5, side) for k in (strike, -0.5) for side in ("payer", "receiver")),
        dm.Swaption(0, 1, 1.5),
        dm.Cap(strike, 1, 2),
        dm.Cap(strike, 1, 2, "put"),
        dm.Cap(strike, 1, 2, "straddle"),
    ]
    estimate = quietly(dm.price, kind(forwards, vols, 0.5), products, key=key)[0]
    payer, receiver, deep, never, floating, cap, floor, both = np.asarray(estimate.value, float)
    annuity, slack = (deep - floating) / 0.5, 2 * rounding
    assert payer - receiver == pytest.approx(floating - strike * annuity, abs=slack)
    assert cap + floor == pytest.approx(both, abs=slack)
    assert never == 0
    assert payer <= floating + slack

    half = np.multiply(forwards, 0.5)
    bonds = np.exp(-np.cumsum(half if kind is dm.HJM else np.log1p(half)))
    leg = floating, estimate.stderr[4]
    assert_agrees(leg, bonds[1] - bonds[4], cap=2e-3, errors=5.5, bias=slack + 2e-5)


WILD_VARIANCE = dict.fromkeys(["v0", "kappa", "theta", "vol_of_vol"], sizes(-12, 3))
WILD_VARIANCE |= {"rho": st.one_of(between(-1, 1), st.sampled_from([-1.0, 1.0]))}
WILD_JUMPS = {"jump_intensity": sizes(-12, 3), "jump_log_mean": between(-20, 5)}
WILD_JUMPS |= {"jump_log_std": sizes(-12, 1)}
WILD_ASSET = {"spot": sizes(-12, 12, False), "rate": between(-5, 5), "dividend": between(-5, 5)}
WILD_CURVE = {"forwards": curve(sizes(-12, 2, False), 5), "vols": curve(sizes(-12, 1.5), 4)}
WILD_CURVE |= {"accrual": st.just(0.5)}
WILD = {
    dm.BlackScholes: WILD_ASSET | {"vol": sizes(-12, 2)},
    dm.Heston: WILD_ASSET | WILD_VARIANCE,
    dm.Merton: WILD_ASSET | WILD_JUMPS | {"vol": sizes(-12, 2)},
    dm.LiborMarketModel: WILD_CURVE,
    dm.HJM: WILD_CURVE,
}


@pytest.mark.filterwarnings("ignore:.*implausibly large")
@pytest.mark.parametrize("kind", WILD)
@settings(seeded, max_examples=100)
@given(st.data(), sizes(-6, 6), KEYS)
def test_extreme_parameters_give_a_finite_put_or_say_why_not(kind, rounding, data, moneyness, key):
    fields = data.draw(st.fixed_dictionaries(WILD[kind]))
    if "spot" in fields:
        put = dm.European(moneyness * fields["spot"], 1, "put")
        most = float(put.strike) * np.exp(-fields["rate"])
    else:
        put, most = dm.Caplet(moneyness * fields["forwards"][2], 1, "put"), None
    risk, caught = quietly(dm.greeks, kind(**fields), put, key=key, paths=512)
    assert bool(risk.doubtful) <= any(w.category is dm.DiffmcWarning for w in caught)
    if not risk.flags & dm.Doubt.NON_FINITE:
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((risk.price.value, risk.value)))
        assert np.isfinite(risk.price.stderr) or risk.flags & dm.Doubt.NOTHING_PAID
        assert 0 <= risk.price.value <= (np.inf if most is None else most * (1 + rounding))
