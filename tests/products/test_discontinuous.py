import itertools

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import diffmc as dm
from tests.helpers import BASE, assert_agrees, black_scholes, hjm, libor


@pytest.mark.parametrize("max_step", [None, 0.15])
def test_digitals_discount_alike_at_any_step(max_step):
    terms = list(itertools.product(["call", "put"], ["cash", "asset"]))
    options = [dm.Digital(105, 1, *each) for each in terms]
    exact = np.array(
        [dm.analytic.digital(**BASE, strike=105, expiry=1, kind=k, pays=p) for k, p in terms]
    )
    assert exact[0] == pytest.approx(np.exp(-0.05) * norm.cdf((np.log(100 / 105) + 0.03) / 0.2))
    assert exact[1] - 105 * exact[0] == pytest.approx(8.021352, abs=1e-6)
    assert_agrees(
        dm.price(black_scholes(), options, key=0, max_step=max_step), exact, cap=2e-4 * exact
    )


@pytest.mark.parametrize("side", ["down", "up"])
def test_barriers_with_rebates_against_the_bivariate_normal(side):
    barrier, sign = (92, 1) if side == "down" else (112, -1)
    times = np.array([0.4, 1])

    def chance(*levels):  # of being on the safe side of each level
        d = sign * (np.log(100 / np.array(levels)) + 0.03 * times) / (0.2 * np.sqrt(times))
        return multivariate_normal(cov=[[1, 0.4**0.5], [0.4**0.5, 1]]).cdf(d), norm.cdf(d)

    (survives, (first, _)), (paid, (_, in_the_money)) = (
        chance(barrier, barrier),
        chance(barrier, 100),
    )
    early, late = np.exp(-0.05 * times)
    knock_out = late * paid + 2 * (early * (1 - first) + late * (first - survives))
    knock_in = late * (in_the_money - paid + 2 * survives)
    kind = "call" if side == "down" else "put"
    options = [
        dm.Barrier(100, 1, barrier, f"{side}-and-{way}", kind, times, rebate=2, pays="cash")
        for way in ("out", "in")
    ]
    estimate = dm.price(black_scholes(), options, key=0, paths=2**18)
    assert_agrees(estimate, [knock_out, knock_in], cap=3e-4)


def test_in_and_out_make_a_vanilla_and_a_breach_today_is_final():
    watched = [0, 0.3, 0.6]
    pair = [dm.Barrier(100, 1, 90, f"down-and-{way}", "put", watched) for way in ("in", "out")]
    breached = dm.Barrier(100, 1, 100, "up-and-out", monitoring=watched, rebate=3)
    values = dm.price(black_scholes(), [*pair, dm.European(100, 1, "put"), breached], key=0).value
    np.testing.assert_allclose([values[0] + values[1], values[3]], [values[2], 3], rtol=1e-12)


@pytest.mark.parametrize("model", [libor(), hjm()], ids=["libor", "hjm"])
def test_flex_caps_and_yield_spreads_from_the_simulated_curves(model):
    settings = {"key": 0, "paths": 2000, "sampler": dm.Plain()}
    curves = np.asarray(dm.simulate(model, [1, 3.5], **settings))
    fixings = curves[:, 1]
    deflators = np.cumprod(1 / (1 + 0.5 * fixings), 1)
    caplets = (deflators * 0.5 * np.maximum(fixings - 0.045, 0))[:, 1:]
    flex = np.mean([row[row > 0][:3].sum() for row in caplets])
    yields = 2 * np.log1p(0.5 * curves[:, 0, 2:])
    spread = np.maximum(yields.mean(1) - yields[:, :2].mean(1) - 0.002, 0) @ deflators[:, 1] / 2000
    products = [dm.FlexCap(0.045, 0.5, 3.5, 3), dm.YieldSpreadOption(0.002, 1, short=1, long=3)]
    np.testing.assert_allclose(
        dm.price(model, products, **settings).value, [flex, spread], rtol=1e-10
    )
