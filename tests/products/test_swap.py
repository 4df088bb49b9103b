import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import diffmc as dm
from tests.helpers import hjm, libor

TODAY = "2026-03-10"
STILL = dm.HullWhite(0.03, 0.1, 0.0, forecast=0.035)
DAYS = pd.bdate_range("2023-01-02", "2026-03-09")
FIXINGS = pd.Series(0.03 + 0.01 * np.sin(np.arange(len(DAYS)) / 9), DAYS)


@pytest.fixture
def flat():
    """Makes QuantLib's flat curves, on a day that is put back afterwards."""
    today = ql.DateParser.parseISO(TODAY)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        yield lambda rate: ql.YieldTermStructureHandle(
            ql.FlatForward(today, rate, ql.Actual365Fixed())
        )
    ql.IndexManager.instance().clearHistories()


def schedule(start, years, months):
    first, rule = ql.DateParser.parseISO(start), ql.Unadjusted
    end, period = first + ql.Period(years, ql.Years), ql.Period(months, ql.Months)
    return ql.Schedule(
        first, end, period, ql.NullCalendar(), rule, rule, ql.DateGeneration.Forward, False
    )


def with_fixings(index):
    index.addFixings([ql.Date.from_date(day) for day in DAYS], FIXINGS.tolist())
    return index


def test_a_seasoned_swap_on_two_curves_is_quantlibs(flat):
    terms = 0, ql.EURCurrency(), ql.NullCalendar(), ql.Unadjusted, False, ql.Actual360()
    index = with_fixings(ql.IborIndex("term", ql.Period("6M"), *terms, flat(0.035)))
    for start in ["2023-01-30", "2025-05-12", "2026-08-31"]:
        fixed = schedule(start, 7, 12), 0.032, ql.Thirty360(ql.Thirty360.BondBasis)
        floating = schedule(start, 7, 6), index, 0, ql.Actual360()
        theirs = ql.VanillaSwap(ql.Swap.Payer, 1, *fixed, *floating)
        theirs.setPricingEngine(ql.DiscountingSwapEngine(flat(0.03)))
        swap = dm.Swap(0.032, start, 7, period=1, float_period=0.5, day_count=("30/360", "ACT/360"))
        left = dm.as_of(swap, TODAY, FIXINGS)
        assert dm.closed_form(STILL, left) == pytest.approx(theirs.NPV(), abs=1e-13)
    assert dm.price(STILL, left, key=0, paths=64).value == pytest.approx(theirs.NPV(), abs=1e-13)


def test_a_seasoned_overnight_swap_is_quantlibs(flat):
    terms = 0, ql.USDCurrency(), ql.WeekendsOnly(), ql.Actual360(), flat(0.03)
    index = with_fixings(ql.OvernightIndex("overnight", *terms))
    dates = schedule("2024-01-14", 4, 12)  # the unpaid ones are all on weekdays
    theirs = ql.OvernightIndexedSwap(ql.Swap.Receiver, 1, dates, 0.04, ql.Actual360(), index)
    theirs.setPricingEngine(ql.DiscountingSwapEngine(flat(0.03)))
    terms = {"float_period": 1, "day_count": "ACT/360", "compounded": True}
    left = dm.as_of(dm.Swap(0.04, "2024-01-14", 4, "receiver", **terms), TODAY, FIXINGS)
    assert dm.closed_form(STILL, left) == pytest.approx(theirs.NPV(), abs=1e-12)


def test_as_of_leaves_the_caplets_that_have_yet_to_pay():
    cap = dm.Cap(0.02, "2025-03-10", "2026-06-10", float_period=0.25)
    left = dm.as_of(cap, TODAY, FIXINGS)
    assert left.past == FIXINGS["2025-12-10"]  # that period pays today, which is still to come
    days = np.array([0, 92, 184]) / 365
    later = (np.expm1(0.035 * np.diff(days)) - 0.02 * np.diff(days)) @ np.exp(-0.03 * days[1:])
    assert dm.closed_form(STILL, left) == pytest.approx((left.past - 0.02) * 90 / 365 + later)
    assert dm.as_of(cap, "2026-09-11").amount == 0


def test_an_option_on_a_calendar_swap_can_be_exercised_on_its_dates():
    dates = ["2027-03-15", "2028-03-15", "2029-03-15"]
    for terms in [{}, {"float_period": 0.5}]:
        option = dm.Bermudan(dm.Swaption(0.03, dates[0], 3, period=1, **terms), dates)
        left = dm.as_of(option, "2027-06-01")
        (legs, *_), _ = left.schedule(STILL)
        np.testing.assert_allclose(legs.annuity.amounts.sum(1), [2, 1], atol=0.003)


def test_a_swap_on_a_tenor_is_a_cap_less_a_floor_on_every_path():
    model = libor(accrual=[0.2] + [0.5] * 7)
    terms = {"past": 0.06, "day_count": "ACT/360"}
    products = [
        dm.Swap(0.04, -0.8, 4, **terms),
        *(dm.Cap(0.04, -0.8, 2.7, kind, **terms) for kind in ("call", "put")),
        dm.Swaption(0.04, 0.7, 2, period=1, day_count="ACT/360"),
        dm.Swaption(0.04 * 365 / 360, 0.7, 2, period=1),
    ]
    g = dm.integrand(model, products)
    swap, cap, floor, own, plain = g(np.random.default_rng(0).normal(size=g.dim) / 4 + 0.2)
    assert swap == pytest.approx(cap - floor, rel=1e-12)
    assert own == pytest.approx(plain, rel=1e-12)
    assert plain > 0


def test_a_caplet_over_two_periods_is_a_swaption_by_formula():
    options = [
        dm.Caplet(0.045, 1, float_period=1, day_count="ACT/360"),
        dm.Swaption(0.045, 1, 1, period=1, day_count="ACT/360"),
        dm.Swaption(0.045 * 365 / 360, 1, 1, period=1),
    ]
    assert np.ptp(dm.closed_form(libor(), options)) < 1e-15


def price(product, model=STILL):
    return dm.price(model, product, key=0)


def seasoned(history, **terms):
    return dm.as_of(dm.Swap(0.03, "2026-01-14", 2, **terms), TODAY, history)


OVERNIGHT = {"float_period": 1, "compounded": True}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.Swap(0.03, -0.1, 2), "start must be ≥ 0, unless past"),
        (lambda: dm.Cap(0.03, -0.1, 2, compounded=True), "unless accrued"),
        (lambda: dm.Caplet(0.03, 1, past=0.02), "past is for a period that has begun"),
        (lambda: dm.Caplet(0.03, -0.1, past=0.02, compounded=True), "give accrued"),
        (lambda: dm.Caplet(0.03, -0.1, accrued=1.01), "accrued needs compounded"),
        (lambda: dm.Caplet(0.03, 1, accrued=1.01, compounded=True), "accrued must be 1 until"),
        (lambda: dm.Swap(0.03, 0, 2, day_count="ACT/ACT"), "day_count must be one of"),
        (lambda: price(dm.Caplet(0.03, -0.3, past=0.02)), "is over"),
        (lambda: price(dm.Swap(0.03, 0, 1.5, period=1)), "period must divide"),
        (lambda: price(dm.Cap(0.03, 0, 1.1)), "the model's accrual, must divide last − first"),
        (lambda: price(dm.Caplet(0.03, 1, float_period=0.3), libor()), "off the model's tenor"),
        (lambda: price(dm.Caplet(0.03, 1, compounded=True), hjm()), "overnight rates, which HJM"),
        (lambda: price(dm.Bermudan(dm.Swaption(0.03, 1, 2), [1, 1.1])), "start of a period"),
        (lambda: dm.closed_form(libor(), dm.Caplet(0.03, 1, compounded=True)), "on a term rate"),
        (lambda: seasoned(FIXINGS), "needs its float_period"),
        (lambda: seasoned(None, float_period=1), "fixing of 2026-01-14; pass a history"),
        (lambda: seasoned(100 * FIXINGS, **OVERNIGHT), "as decimals"),
        (lambda: seasoned(FIXINGS[:-9], **OVERNIGHT), "none between 2026-02-24 and 2026-03-10"),
        (lambda: seasoned(FIXINGS[-9:], **OVERNIGHT), "fixing of 2026-01-14"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
