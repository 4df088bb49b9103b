"""What ``as_of`` leaves of an autocallable with a non-call period, a lag or continuous watching."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import diffmc as dm
from diffmc.products.settled import Settled

DATES = ["2026-01-30", "2026-04-30", "2026-07-31", "2026-10-30"]
DAYS = pd.bdate_range("2026-01-02", "2026-12-31")
SPOTS = pd.Series(100.0, DAYS)
SPOTS[[DATES[0], "2026-03-02", *DATES[1:]]] = 90, 70, 110, 95, 84
WEEK = 7 / 365


def note(dates=DATES, reference=100, **terms):
    return dm.Autocallable(reference, dates, 0.02, **terms)


def assert_pays(found, amount, days):
    assert isinstance(found, Settled)
    np.testing.assert_allclose([found.amount, 365 * found.payment], [amount, days], atol=1e-9)


def test_a_non_call_period_spares_past_dates():
    today, left = "2026-07-01", np.array([30, 121]) / 365
    assert_pays(dm.as_of(note(non_call=DATES[0]), today, SPOTS), 0, 0)
    assert eqx.tree_equal(dm.as_of(note(non_call=DATES[1]), today, SPOTS), note(left))
    found = dm.as_of(note(non_call=DATES[2]), today, SPOTS)
    assert eqx.tree_equal(found, note(left, non_call=left[0]))
    assert dm.as_of(note(non_call=DATES[2]), DATES[2], SPOTS).non_call == 0
    assert_pays(dm.as_of(note(non_call="2030-01-01"), "2026-11-02"), 0, 0)
    with pytest.raises(ValueError, match="non_call must be a calendar date"):
        dm.as_of(note(non_call=0.5), today, SPOTS)


def test_what_is_fixed_and_not_yet_paid():
    for today, amount, days in ("2026-05-04", 1.04, 3), ("2026-05-07", 1.04, 0), (DATES[2], 0, 0):
        assert_pays(dm.as_of(note(lag=WEEK), today, SPOTS), amount, days)
    assert_pays(dm.as_of(note(lag=WEEK, memory=False), "2026-05-04", SPOTS), 1.02, 3)
    assert dm.as_of(note(lag=WEEK), "2026-02-02", SPOTS).missed == 1
    living, coupon = dm.as_of(note(lag=WEEK, non_call=DATES[1]), "2026-05-04", SPOTS).products
    assert eqx.tree_equal(living, note(dm.as_of(DATES[2:], "2026-05-04"), lag=WEEK))
    assert_pays(coupon, 0.04, 3)


@pytest.mark.parametrize(
    ("terms", "amount"),
    [
        ({"knock_in": 0.8}, 1),
        ({"knock_in": 0.85, "strike": 0.96}, 0.875),
        ({"knock_in": 0.8, "monitoring": "continuous"}, 0.84),
        ({"knock_in": 0.8, "monitoring": "continuous", "start": "2026-03-03"}, 1),
        ({"knock_in": 0.8, "monitoring": ["2026-03-02"], "coupon_barrier": 0.8}, 0.86),
        ({"knocked_in": True, "trigger": 0.8}, 0.86),
    ],
)
def test_a_maturity_that_is_not_yet_paid(terms, amount):
    """What the spot does after the last date does not count."""
    spots = SPOTS.where(SPOTS.index <= DATES[-1], 10)
    waiting = note(DATES[2:], lag=WEEK, non_call=DATES[-1], **terms)
    assert_pays(dm.as_of(waiting, "2026-11-04", spots), amount, 2)


def test_a_continuous_knock_in_reads_each_assets_history():
    history = pd.DataFrame({"a": SPOTS, "b": 50.0})
    history.loc["2026-03-02", "b"] = np.nan  # a holiday for one, on the day that the other dips
    terms = {"reference": pd.Series({"b": 50, "a": 100}), "monitoring": "continuous"}

    def left(history=history, **changes):
        return dm.as_of(note(DATES[2:], **terms | changes), "2026-07-01", history)

    assert left(knock_in=0.8).knocked_in
    assert not left(knock_in=0.7).knocked_in
    assert not left(knock_in=0.8, start="2026-03-03").knocked_in
    assert left(None, knock_in=0.8).monitoring == "continuous"
    with pytest.raises(ValueError, match="no spots between 2025-12-01 and 2026-01-02"):
        left(start="2025-12-01")
