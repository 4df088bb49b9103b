"""Greeks where Heston's variance reaches zero, against the Fourier price's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.helpers import JUMPS, assert_agrees, heston

CALL = dm.European(100, 1)
FITTED = 100, 0.03, 0.8, 0.05, 0.9, -0.7, 0.01
FIELDS = "v0", "kappa", "theta", "vol_of_vol"
HARD = dm.Heston(100, 0.04, 0.5, 0.04, 1, 0.1, 0)


@pytest.mark.filterwarnings("ignore:.*the tail is heavy")  # the call itself has no fourth moment
@pytest.mark.filterwarnings("ignore:the time steps bias")  # by 0.3%, which the pooled price shows
def test_hestons_intervals_cover_when_fellers_condition_fails():
    exact = jax.grad(dm.closed_form)(HARD, CALL)
    assert (exact.v0, exact.vol_of_vol) == pytest.approx((71.45, -2.240), abs=5e-3)
    runs = [dm.greeks(HARD, CALL, key=key, paths=2**12) for key in range(100)]
    for name, cap in ("v0", 1.0), ("vol_of_vol", 0.1), ("kappa", 0.03), ("rho", 0.02):
        truth = getattr(exact, name)
        low, high = np.transpose([[getattr(end, name) for end in run.interval()] for run in runs])
        assert np.mean((low < truth) & (truth < high)) >= 0.88, name
        pooled = dm.merge(runs)
        found = getattr(pooled.value, name), getattr(pooled.stderr, name)
        assert_agrees(found, truth, cap=cap, bias=0.01 * abs(truth))


def by_field(tree):
    return np.array([getattr(tree, name) for name in FIELDS])


def bates(*numbers):
    return dm.Bates(*numbers, **JUMPS)


@pytest.mark.parametrize(
    ("kind", "cap"), [(dm.Heston, 0.2), pytest.param(bates, 0.9, marks=pytest.mark.exhaustive)]
)
def test_a_calls_greeks_are_quiet(kind, cap):
    model = kind(*FITTED)
    exact = by_field(jax.grad(dm.closed_form)(model, CALL))
    risk = dm.greeks(model, CALL, key=0, max_step=1 / 32)
    found = by_field(risk.value), by_field(risk.stderr)
    assert_agrees(found, exact, cap=cap * np.array([1, 0.1, 1.5, 0.2]), bias=0.004 * abs(exact))


def test_a_large_certain_payment_adds_no_noise_to_the_scores():
    def note(spots):
        return 1000 + dm.positive(spots[0] - 100)

    model = dm.Heston(*FITTED)
    exact = by_field(jax.grad(dm.closed_form)(model, CALL))
    risk = dm.greeks(model, dm.Payoff(note, [1]), key=0, max_step=1 / 32)
    found = by_field(risk.value), by_field(risk.stderr)
    assert_agrees(found, exact, cap=[1, 0.06, 1, 0.13], bias=0.004 * abs(exact))


@pytest.mark.parametrize(
    ("numbers", "share"),
    [
        ((0.03, 0.8, 0.05, 0.9), 0.06),
        ((0.04, 1.2, 0.04, 0.45), 0.1),  # wholly pathwise, across the edge of the atom
        ((0.04, 1.2, 0.04, 0.55), 0.06),
        ((0.04, 0.5, 0.002, 1.0), 0.06),
    ],
)
def test_second_derivatives_in_the_variances_parameters(numbers, share):
    def model(x):
        return dm.Heston(100, x[0], *numbers[1:3], x[1], -0.7, 0.01)

    x = jnp.array(numbers)[::3]
    exact = jax.hessian(lambda x: dm.closed_form(model(x), CALL))(x)
    found = dm.hessian(model(x), CALL, wrt=["v0", "vol_of_vol"], key=0, max_step=1 / 32)
    assert_agrees(found, exact, cap=share * abs(exact[0, 0]), bias=0.02 * abs(exact))


def test_what_stays_wrong_or_heavy_tailed_is_flagged():
    with pytest.warns(dm.DiffmcWarning, match="variance reaches zero"):
        dm.greeks(heston(vol_of_vol=0.5), CALL, key=0, scheme="euler", paths=256, max_step=0.25)
    for absorbing in {"kappa": 0}, {"theta": 1e-6}:
        with pytest.warns(dm.DiffmcWarning) as caught:
            dm.greeks(heston(vol_of_vol=1, **absorbing), CALL, key=0, max_step=1 / 32)
        assert any("on a bound" in str(each.message) for each in caught)
    dm.greeks(heston(vol_of_vol=0.05, kappa=0), CALL, key=0, max_step=1 / 32)  # never near zero
