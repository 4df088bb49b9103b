"""The check that default steps bias a price, and one-sided extremes that are combined."""

import warnings

import numpy as np
import pytest

import diffmc as dm
from diffmc import extend
from tests.helpers import assert_agrees, black_scholes

BIASED = "time steps bias the price.*max_step"


def libor(vol):
    return dm.LiborMarketModel(np.full(11, 0.04), np.full(10, vol), 1.0)


def test_volatile_caplets_warn_and_calm_ones_do_not():
    caplets = [dm.Caplet(0.04, 5), dm.Caplet(0.04, 10)]
    with pytest.warns(dm.DiffmcWarning, match=BIASED):
        found = dm.price(libor(0.5), caplets, key=0)
    assert (found.flags == dm.Doubt.STEP_BIAS).all()
    assert not dm.price(libor(0.1), caplets, key=0).doubtful.any()


@pytest.mark.parametrize("how", ["greeks", "tol", "controls", "importance"])
def test_so_does_every_way_to_price(how):
    far, settings = dm.European(250, 1), {"key": 0, "scheme": "euler"}
    model = black_scholes(vol=0.15 if how == "importance" else 0.5)
    settings |= {
        "tol": {"rtol": 3e-3},
        "controls": {"controls": dm.Twin(), "paths": 2**18},
        "importance": {"sampler": dm.Tilt(1.1), "paths": 4096},
    }.get(how, {"paths": 2**18})
    with pytest.warns(dm.DiffmcWarning, match=BIASED):
        (dm.greeks if how == "greeks" else dm.price)(model, far, **settings)


class NoTouch(extend.Product):
    def schedule(self, model):
        return extend.Schedule(extend.Survival(1.0), 1.0)

    def cashflows(self, path):
        return path.survival(85, "down") * path.survival(115, "up")


class Range(extend.Product):
    def schedule(self, model):
        return extend.Schedule((extend.Minimum(1.0), extend.Maximum(1.0)), 1.0)

    def cashflows(self, extremes):
        return dm.positive(extremes[1] - extremes[0] - 35)


@pytest.mark.parametrize("max_step", [None, 1])
@pytest.mark.parametrize("product", [NoTouch(), Range()], ids=["no touch", "range"])
def test_two_extremes_on_long_steps_warn(product, max_step):
    with pytest.warns(dm.DiffmcWarning, match="DoubleBarrier"):
        dm.price(black_scholes(rate=0.02), product, key=0, max_step=max_step)


def test_two_extremes_on_short_steps_are_right():
    found = dm.price(black_scholes(rate=0.02), NoTouch(), key=0, max_step=1 / 16)
    assert_agrees(found, 0.142885, cap=1e-3)


def test_a_calibration_does_not_absorb_the_bias_in_silence():
    def model(vol):
        return dm.LiborMarketModel(np.full(6, 0.04), vol * np.ones(5), 1.0)

    with pytest.warns(dm.DiffmcWarning, match="at the fit, the " + BIASED):
        dm.calibrate(model, [dm.Caplet(0.04, 5)], [0.013399], start=0.5, key=0)


def test_a_bias_that_hides_in_each_short_run_shows_when_they_are_merged():
    model, call = dm.BlackScholes(100, 0.6, 0.05), dm.European(200, 0.25)
    settings = {"paths": 2048, "sampler": dm.Plain(), "scheme": "euler"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DiffmcWarning)
        runs = [dm.price(model, call, key=key, **settings) for key in range(200)]
    quiet = [run for run in runs if not run.flags & dm.Doubt.STEP_BIAS.value]
    assert len(quiet) > 150
    with pytest.warns(dm.DiffmcWarning, match="max_step"):
        pooled = dm.merge([dm.merge(quiet[:2]), *quiet[2:]])
    assert pooled.flags & dm.Doubt.STEP_BIAS.value
    assert dm.closed_form(model, call) - pooled.value > 4 * pooled.stderr
