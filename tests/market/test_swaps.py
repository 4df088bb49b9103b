import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import diffmc as dm
from diffmc.market import read, swap_curve
from tests.helpers import market_file

TENORS, RATES = ["ON", "2W", "18M", "5Y", "30Y"], np.array([0.04, 0.041, 0.03, -0.002, 0.02])


def test_the_curves_of_2025():
    estr = None
    for name in "usd_2025-02-10_sofr", "eur_2025-02-10_estr", "eur_2025-02-10_euribor6m":
        quotes, expected = (read(market_file(f"{name}_{x}")) for x in ("rates", "discounts"))
        settings = {"today": "2025-02-10", "index": name.rpartition("_")[2], "discount": estr}
        curve = swap_curve(quotes.tenor, quotes.rate, **settings)
        found = curve.discount(dm.as_of(expected.pillar, "2025-02-10"))
        np.testing.assert_allclose(found, expected.discount, atol=1e-11, rtol=0)
        estr = curve if name.endswith("estr") else None


@pytest.mark.quick
@pytest.mark.parametrize("today", ["2026-01-28", "2026-02-25", "2026-12-23", "2027-05-27"])
@pytest.mark.parametrize(
    ("name", "index", "lags"),
    [("SOFR", ql.Sofr, (2, 2)), ("€STR", ql.Estr, (2, 1)), ("SONIA", ql.Sonia, (0, 0))],
)
def test_against_quantlibs_bootstrap_near_holidays_and_ends_of_months(today, name, index, lags):
    curve = swap_curve(TENORS[::-1], RATES[::-1], today=today, index=name)
    day, index = ql.DateParser.parseISO(today), index()
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = day
        helpers = [ql.DepositRateHelper(RATES[0], index)] + [
            ql.OISRateHelper(
                lags[0], ql.Period(tenor), rate, index, paymentLag=lags[1], endOfMonth=False,
                paymentConvention=ql.ModifiedFollowing,
            )
            for tenor, rate in zip(TENORS[1:], RATES[1:], strict=True)
        ]  # fmt: skip
        expected = ql.PiecewiseLogLinearDiscount(day, helpers, ql.Actual365Fixed())
        times = np.linspace(0.001, 30, 50)
        np.testing.assert_allclose(curve.discount(times), [*map(expected.discount, times)], 1e-9)


def test_risk_to_each_par_rate_is_a_gradient():
    def bond(rates):
        estr = swap_curve(TENORS, rates[0], today="2026-01-30", index="ESTR")
        tenors = ["6M", "6x12", "2Y", "5Y", "10Y"]
        settings = {"today": "2026-01-30", "index": "Euribor 6M", "discount": estr}
        return swap_curve(tenors, rates[1], **settings).discount(7)

    rates = np.stack([RATES, np.linspace(0.02, 0.05, 5)])
    moves = 1e-6 * np.eye(10).reshape(10, 2, 5)
    bumped = [(bond(rates + move) - bond(rates - move)) / 2e-6 for move in moves]
    np.testing.assert_allclose(jax.jit(jax.grad(bond))(rates).ravel(), bumped, atol=1e-7)


@pytest.mark.quick
def test_labels_and_refusals():
    settings = {"today": "2026-01-30", "index": "SOFR"}
    found = swap_curve(TENORS, pd.Series(RATES, TENORS)[::-1], **settings)
    assert np.array_equal(found.rates, swap_curve(TENORS, RATES, **settings).rates)
    for tenors, rates, message in [
        (["1Y", "soon"], [0.02] * 2, "row 1: tenors must be such as"),
        (["1Y", "12M"], [0.02] * 2, "'12M' ends on the same day as '1Y'"),
        (["6x12"], [0.02], "does not span one period"),
        (["1Y", "2Y"], [2.5, 2.6], "2% is 0.02"),
        (["1Y", "2Y"], [0.02, np.nan], "row 1: rates is missing"),
        (["1Y", "2Y"], [0.02], "an entry for each of the 2 tenors"),
    ]:
        with pytest.raises(ValueError, match=message):
            swap_curve(tenors, rates, **settings)
    with pytest.raises(ValueError, match="one of 'SOFR'"):
        swap_curve(TENORS, RATES, today="2026-01-30", index="LIBOR")
