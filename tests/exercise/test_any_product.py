"""Notice, Bermudans that deliver cash flows, and products that can be cancelled."""

import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from tests.exercise.trees import Tree, callable_note
from tests.helpers import assert_agrees, libor, reference_prices, reusing_programs

exhaustive = pytest.mark.exhaustive
MARKET = {"spot": 100.0, "vol": 0.3, "rate": 0.04, "dividend": 0.01}
QUARTERS = np.arange(1, 9) / 4


def swaption(number):
    rows = reference_prices("hull_white")["cases"]
    row = [row for row in rows if row["kind"] == "bermudan_swaption"][number]
    model = dm.HullWhite(row["rate"], row["a"], row["sigma"], row["period"])
    terms = row["strike"], row["start"], row["end"] - row["start"]
    return row, model, terms, np.arange(row["start"], row["end"] - 1e-9, row["period"])


def within(found, expected, size):
    assert_agrees(found, expected, cap=0.0007 * size, bias=0.002 * size, errors=0)


def swaptions(*usual):
    each = [pytest.param(i, marks=() if i in usual else exhaustive) for i in range(4)]
    return pytest.mark.parametrize("number", each)


@swaptions(2)
def test_reference_swaptions(number):
    row, model, terms, dates = swaption(number)
    option = dm.Bermudan(dm.Swaption(*terms, row["side"]), dates, notice=row["notice"])
    within(dm.price(model, option, key=number, paths=2**20), row["check"], row["check"])


@swaptions()
def test_a_bermudan_on_a_swap_delivers_it(number):
    row, model, terms, dates = swaption(number)
    option = dm.Bermudan(dm.Swap(*terms, row["side"]), dates, notice=row["notice"])
    within(dm.price(model, option, key=number, paths=2**20), row["check"], row["check"])


@swaptions(2)
@pytest.mark.parametrize("by", ["issuer", pytest.param("holder", marks=exhaustive)])
def test_a_cancellable_swap_is_the_swap_and_a_bermudan(number, by):
    row, model, terms, dates = swaption(number)
    opposite = "receiver" if row["side"] == "payer" else "payer"
    swap, sign = (
        dm.Swap(*terms, opposite if by == "holder" else row["side"]),
        1 - 2 * (by == "issuer"),
    )
    option = dm.Cancellable(swap, dates, by=by, notice=row["notice"])
    found = dm.price(model, option, key=number, paths=2**21)
    within(found, dm.closed_form(model, swap) + sign * row["check"], row["check"])


@exhaustive
def test_bounds_from_either_side():
    row, model, terms, dates = swaption(2)
    swap = dm.Swap(*terms, row["side"])
    true = dm.closed_form(model, swap) - row["check"]
    called = dm.fit_exercise(model, dm.Cancellable(swap, dates, notice=0.25), key=0)
    high, low = (fn(model, called, key=1, paths=2**20) for fn in (dm.price, dm.upper_bound))
    assert low.value < high.value
    assert_agrees(low, true, cap=5e-5, bias=0.003 * row["check"])
    bound = dm.upper_bound(model, dm.Bermudan(swap, dates, notice=0.25), key=1, paths=2**20)
    assert_agrees(bound, row["check"], cap=5e-5, bias=0.003 * row["check"])


@exhaustive
def test_under_libor_rates_a_swap_and_a_swaption_agree():
    model, dates = libor(), np.arange(2, 8) / 2
    terms = 0.046, 1, 3
    found = [
        dm.price(model, dm.Bermudan(kind(*terms), dates, notice=0.5), key=0, paths=2**19)
        for kind in (dm.Swap, dm.Swaption)
    ]
    assert_agrees(found[0], found[1].value, cap=2e-5, reference_error=found[1].stderr, bias=2e-5)


def note(reference=100, **changes):
    terms = {"coupon_barrier": 0.8, "knock_in": 0.65, "memory": False, "non_call": 2}
    return dm.Autocallable(reference, QUARTERS, 0.03, **terms | changes)


@pytest.mark.parametrize(
    ("by", "continuous"),
    [
        ("issuer", False),
        pytest.param("issuer", True, marks=exhaustive),
        pytest.param("holder", False, marks=exhaustive),
        pytest.param("holder", True, marks=exhaustive),
    ],
)
def test_a_callable_note(by, continuous):
    choose = np.minimum if by == "issuer" else np.maximum
    price, delta = callable_note(MARKET, 8, 0.03, 0.8, 0.65, choose, continuous)
    product = dm.Cancellable(
        note(monitoring="continuous" if continuous else None), QUARTERS, 1, by=by
    )
    found = dm.greeks(dm.BlackScholes(**MARKET), product, key=0, paths=2**19)
    assert_agrees(found.price, price, cap=1.5e-4, bias=2e-4)
    assert_agrees((found.value.spot, found.stderr.spot), delta, cap=3e-5, bias=5e-5)


@exhaustive
def test_an_issuer_callable_worst_of_note_has_close_bounds():
    model = dm.BlackScholes([100, 100, 100], [0.2, 0.25, 0.3], 0.04, correlation=0.5)
    called = dm.Cancellable(note(memory=True), QUARTERS, 1)
    called = dm.fit_exercise(model, called, key=0)
    high, low = (fn(model, called, key=1, paths=2**18) for fn in (dm.price, dm.upper_bound))
    assert 0 < high.value - low.value < 0.002
    assert high.value < dm.price(model, called.product, key=1).value - 0.02


def redeemed(**changes):
    """It is sure to be called after half a year."""
    return note(trigger=0.01, coupon_barrier=None, non_call=0.3, **changes)


PAID = 0.03 * np.exp(-0.04 / 4) + 1.03 * np.exp(-0.04 / 2)
ENDED = {
    "with notice": (redeemed(), {"by": "holder", "notice": 0.1}, PAID),
    "with a lag": (redeemed(lag=0.1), {"by": "issuer", "redemption": 0}, PAID * np.exp(-0.004)),
    "called": (dm.Cancellable(note(), [0.25], 0, pilot=4096), {"by": "holder"}, None),
    "knocked out": (dm.Barrier(90, 2, 101, "down-and-out", rebate=3), {"redemption": 0}, 3),
    "touched": (dm.American(dm.Digital(50, 2)), {"by": "holder"}, 1),
    "over": (dm.Digital(0, 0.5), {"by": "holder"}, np.exp(-0.02)),
}


@exhaustive
@pytest.mark.parametrize("name", ENDED)
def test_what_has_ended_is_not_redeemed_again(name):
    (product, terms, expected), model = ENDED[name], dm.BlackScholes(**MARKET)
    if expected is None:  # its first coupon
        expected = dm.analytic.digital(**MARKET, strike=80, expiry=0.25) * 0.03
    product = dm.Cancellable(product, QUARTERS[1:], **{"redemption": 5, "pilot": 4096} | terms)
    assert_agrees(dm.price(model, product, key=0), expected, cap=3e-5, bias=1e-8)


def test_notice_on_a_put():
    tree, dates = Tree(**MARKET, horizon=2), QUARTERS
    step, payoff = tree.chances(0.25), np.maximum(110 - tree.spots, 0)
    value = exercised = tree.chances(0.15) @ payoff
    for _ in dates[1:]:
        value = np.maximum(exercised, step @ value)
    expected = tree.today(tree.chances(0.1) @ value)[0]
    option = dm.Bermudan(dm.European(110, 2, "put"), dates, notice=0.15)
    found = dm.price(dm.BlackScholes(**MARKET), option, key=0, paths=2**19)
    assert_agrees(found, expected, cap=0.006, bias=0.01)


@exhaustive
def test_a_bermudan_digitals_greeks_see_its_jump():
    tree, value = Tree(**MARKET, horizon=2), 0
    for _ in QUARTERS:
        value = tree.chances(0.25) @ (value + tree.above(120) * (1 - value))
    option = dm.Bermudan(dm.Digital(120, 2), QUARTERS)
    found = dm.greeks(dm.BlackScholes(**MARKET), option, key=0, paths=2**18)
    price, delta = tree.today(value)
    assert_agrees(found.price, price, cap=5e-4, bias=2e-4)
    assert_agrees((found.value.spot, found.stderr.spot), delta, cap=2.5e-4, bias=3e-5)


def test_the_right_to_enter_a_users_forward_is_a_call():
    """With one date, it is a call on the forward price then."""
    forward = dm.Payoff(lambda spots: spots[-1] - 100, [2.0])
    model, option = dm.BlackScholes(**MARKET), dm.Bermudan(forward, [1.0])
    call = dm.closed_form(model, dm.European(100 * np.exp(-0.03), 1)) * np.exp(-0.01)
    assert_agrees(dm.price(model, option, key=0), call, cap=0.03)
    with reusing_programs():
        dm.price(model, dm.Bermudan(dm.Payoff(lambda spots: spots[-1] - 100, [1.7]), [0.4]), key=1)


@exhaustive
def test_a_poor_basis_warns():
    row, model, terms, dates = swaption(1)
    option = dm.Bermudan(dm.Swap(*terms, row["side"]), dates, basis=lambda x: jnp.ones(1))
    with pytest.warns(dm.DiffmcWarning, match="exercise policy"):
        dm.price(model, option, key=0)


@pytest.mark.quick
def test_as_of_drops_what_is_past():
    dates = ["2027-03-01", "2027-09-01", "2028-03-01"]
    put = dm.European(100, "2028-09-01", "put")
    product = dm.Cancellable(put, dates, [1, 2, 3], notice=0.1)
    assert list(dm.as_of(product, "2027-08-15").redemption) == [3]
    assert isinstance(dm.as_of(product, "2028-04-01"), dm.European)
    assert len(dm.as_of(dm.Bermudan(put, dates, notice=0.1), "2027-08-15").dates) == 2
    assert len(dm.as_of(dm.CVA(put, dates, 0.02, 0.4), "2027-08-15").dates) == 2
    assert dm.as_of(dm.American(put), "2027-09-02").product.expiry == 1
    lapsed = dm.as_of(dm.Bermudan(dm.Asian(100, ["2028-09-01"]), dates), "2028-04-01")
    assert lapsed.amount == 0
    assert dm.as_of(dm.Bermudan(put, dates, notice=0.1), "2028-04-01").notice == 0.1


def test_bad_input():
    put = dm.European(100, 1, "put")
    with pytest.raises(ValueError, match=r"notice of 0\.5; got 0\.25"):
        dm.Bermudan(put, [0.25], notice=0.5)
    with pytest.raises(ValueError, match="by must be"):
        dm.Cancellable(put, [0.5], by="bank")
    with pytest.raises(ValueError, match="one for each of the 1 dates"):
        dm.Cancellable(put, [0.5], [1, 2])

    class Large(dm.Digital):
        def cashflows(self, observed):
            return 100 * super().cashflows(observed)

    class Doubled(dm.Cancellable):
        def cashflows(self, observed):
            return 2 * super().cashflows(observed)

    for make in (
        lambda: dm.American(Large(100, 1)),
        lambda: dm.Bermudan(Large(100, 1), [0.5]),
        lambda: Doubled(put, [0.5]),
    ):
        with pytest.raises(TypeError, match="has a cashflows of its own"):
            make()
