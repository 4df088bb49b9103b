import ast
import datetime
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import diffmc as dm
from diffmc.core.nodes import _BY_DATE
from diffmc.products.settled import Settled
from tests.helpers import ROOT, assert_agrees, black_scholes, libor

pytestmark = pytest.mark.quick

TODAY = "2026-07-01"
DATES = ["2026-01-30", "2026-04-30", "2026-07-31", "2026-10-30"]
LEFT, END = np.array([30, 121]) / 365, DATES[-1]
DAYS = pd.bdate_range("2026-01-02", "2026-12-31")
# 100 but for the first two dates and a dip between them. Later rows must never be read.
SPOTS = pd.Series(np.where(DAYS < TODAY, 100.0, 1e6), DAYS)
SPOTS[[DATES[0], "2026-03-02", DATES[1]]] = 90, 70, 110
DIP, WHOLE = {"knock": "down-and-out", "barrier": 80}, {"lower": 60, "upper": 130}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, 1e-12)


def note(dates=DATES, **terms):
    return dm.Autocallable(**{"reference": 120, "dates": dates, "coupon": 0.02} | terms)


def barrier(expiry=END, **terms):
    return dm.Barrier(100, expiry, **DIP | terms)


@pytest.mark.parametrize(
    "form",
    [
        str,
        datetime.date.fromisoformat,
        np.datetime64,
        lambda text: pd.Timestamp(text + " 23:30", tz="America/New_York"),
        ql.DateParser.parseISO,
    ],
)
def test_each_form_of_a_date(form):
    dates = [form(date) for date in DATES[2:]]
    for given in dates, np.array(dates), pd.Series(dates), pd.Index(dates):
        assert_same(dm.as_of(dm.Asian(100, given), form(TODAY)), dm.Asian(100, LEFT))
    assert dm.as_of(dates[0], TODAY) == LEFT[0]


T = LEFT[1]
CONTRACTS = {
    "european": lambda: (dm.European(100, END, "put"), dm.European(100, T, "put")),
    "expires today": lambda: (dm.European(100, TODAY), dm.European(100, 0)),
    "expired": lambda: (dm.Digital(100, DATES[0]), Settled()),
    "struck": lambda: (dm.ForwardStart(1.1, DATES[0], END), dm.European(99, T)),
    "mixed with years": lambda: (dm.ForwardStart(1, END, 1), dm.ForwardStart(1, T, 1)),
    "asian": lambda: (
        dm.Asian(100, DATES, past=[95], weights=[1, 2, 3, 4, 5]),
        dm.Asian(100, LEFT, past=[95, 90, 110], weights=[1, 2, 3, 4, 5]),
    ),
    "weights by date": lambda: (
        dm.Asian(100, DATES, weights=pd.Series([4, 3, 2, 1], pd.to_datetime(DATES[::-1]))),
        dm.Asian(100, LEFT, past=[90, 110], weights=[1, 2, 3, 4]),
    ),
    "fixed asian": lambda: (
        dm.Asian(95, DATES[:2], payment=END),
        dm.Asian(95, [], past=[90, 110], payment=T),
    ),
    "fixed floating asian": lambda: (
        dm.Asian(None, DATES[:2], payment=END),
        dm.Asian(110, [], "put", past=[90, 110], payment=T),
    ),
    "paid asian": lambda: (dm.Asian(95, DATES[:2]), Settled()),
    "paid asian, with its default start": lambda: (dm.Asian(95, DATES[:2], start=0.0), Settled()),
    "continuous asian": lambda: (
        dm.Asian(100, expiry=END, start="2026-04-29"),
        dm.Asian(100, expiry=T, start=-63 / 365, past=100 + 10 / 63),
    ),
    "knocked out": lambda: (barrier(rebate=3), Settled()),
    "began after the dip": lambda: (barrier(start="2026-04-01"), barrier(T)),
    "dip not watched": lambda: (barrier(monitoring=DATES), barrier(T, monitoring=LEFT)),
    "knocked in": lambda: (barrier(knock="down-and-in", pays="cash"), dm.Digital(100, T)),
    "at the barrier": lambda: (barrier(barrier=110, knock="up-and-in"), dm.European(100, T)),
    "survived": lambda: (barrier(monitoring=DATES[:2]), dm.European(100, T)),
    "never in": lambda: (
        barrier(knock="down-and-in", monitoring=DATES[:2], rebate=3),
        Settled(3, T),
    ),
    "no touch": lambda: (dm.DoubleBarrier(100, END, **WHOLE), dm.DoubleBarrier(100, T, **WHOLE)),
    "touched": lambda: (dm.DoubleBarrier(None, END, 60, 105, "in", pays="cash"), Settled(1, T)),
    "minimum": lambda: (dm.Lookback(None, END), dm.Lookback(None, T, extreme=70)),
    "maximum": lambda: (
        dm.Lookback(100, END, extreme=105, monitoring=DATES),
        dm.Lookback(100, T, extreme=110, monitoring=LEFT),
    ),
    "watched to the end": lambda: (dm.Lookback(100, END, "put", None, DATES[:2]), Settled(10, T)),
    "called": lambda: (note(reference=110), Settled()),
    "coupons missed": lambda: (
        note(trigger=[1, 0.95, 0.9, 0.85], missed=1),
        note(LEFT, trigger=[0.9, 0.85], missed=3),
    ),
    "coupon caught up": lambda: (note(coupon_barrier=0.8), note(LEFT, coupon_barrier=0.8)),
    "note knocked in": lambda: (
        note(knock_in=0.8, monitoring=DATES),
        note(LEFT, knock_in=0.8, monitoring=LEFT, missed=2, knocked_in=True),
    ),
    "note safe for good": lambda: (note(knock_in=0.6, monitoring=DATES[:2]), note(LEFT, missed=2)),
    "bermudan": lambda: (
        dm.Bermudan(dm.European(100, END), DATES),
        dm.Bermudan(dm.European(100, T), LEFT),
    ),
    "portfolio": lambda: (
        dm.Portfolio((x for x in [barrier(), dm.European(1, END), dm.European(2, 1)]), [1, 2, 3]),
        dm.Portfolio([dm.European(1, T), dm.European(2, 1)], [2, 3]),
    ),
}


@pytest.mark.parametrize("name", CONTRACTS)
def test_what_is_left_of_a_contract(name, tmp_path):
    written, expected = CONTRACTS[name]()
    assert_same(dm.as_of(written, TODAY, SPOTS), expected)
    if name != "weights by date":
        dm.save(tmp_path / "trades.json", [written, expected])
        for copy in (
            dm.load(tmp_path / "trades.json"),
            pickle.loads(pickle.dumps([written, expected])),
        ):
            assert_same(dm.as_of(copy, TODAY, SPOTS), [expected] * 2)


def test_a_continuous_average_reads_no_spot_after_its_end():
    ends_on_a_sunday = dm.Asian(95, expiry="2026-06-07", start="2026-06-01", payment=END)
    history = SPOTS.where(DAYS < "2026-06-07", 200)
    for given in history, history[:"2026-06-07"]:
        assert_same(dm.as_of(ends_on_a_sunday, TODAY, given), dm.Asian(95, [], past=100, payment=T))


def test_a_worst_of_note_finds_its_assets_by_name():
    history = pd.DataFrame({"C": 0.0, "B": SPOTS, "A": 50.0})
    reference = pd.Series({"A": 50, "B": 120})
    found = dm.as_of(note(reference=reference, coupon_barrier=0.95), TODAY, history)
    assert_same(found, note(LEFT, reference=reference, coupon_barrier=0.95, missed=2))
    with pytest.raises(ValueError, match=r"history of \['A'\]"):
        dm.as_of(note(reference=reference), TODAY, history[["B"]])


def test_seasoned_contracts_price():
    def mean(spots, strike):
        return dm.positive(spots.mean() - strike)

    book = [dm.Payoff(mean, DATES, params=100), dm.Asian(100, DATES), barrier()]
    book += [barrier(knock="down-and-in", monitoring=DATES[:2], rebate=3)]
    found = dm.price(black_scholes(), dm.as_of(book, TODAY, SPOTS), key=0)
    assert found.value[0] == pytest.approx(found.value[1])
    assert_agrees((found.value[2:], found.stderr[2:]), [0, 3 * np.exp(-0.05 * T)], cap=1e-12)
    for model in black_scholes(), libor():
        risk = dm.greeks(model, dm.as_of(barrier(), TODAY, SPOTS), key=0)
        assert not any(np.any(x) for x in jax.tree.leaves((risk.price.value, risk.value)))


def test_curves_surfaces_and_the_models_that_hold_them():
    rates = pd.Series([0.04, 0.03, 0.02, 0.01], pd.to_datetime(DATES[::-1]))
    parts = {"rate": dm.Curve(DATES, rates), "vol": dm.VolCurve(DATES, [0.1, 0.2, 0.3, 0.4])}
    model = black_scholes(**parts, discrete_dividends=dm.Dividends(DATES, [1, 2, 3, 4]))
    parts = {"rate": dm.Curve(LEFT, [0.03, 0.04]), "vol": dm.VolCurve(LEFT, [0.3, 0.4])}
    expected = black_scholes(**parts, discrete_dividends=dm.Dividends(LEFT, [3, 4]))
    assert_same(dm.as_of(model, TODAY), expected)

    discounts = np.exp(-0.05 * dm.as_of(DATES, DATES[0]))
    assert_same(
        dm.as_of(dm.Curve.from_discounts(DATES, discounts), TODAY), dm.Curve(LEFT, [0.05] * 2)
    )
    on_a_pillar = dm.as_of(dm.Curve.from_discounts(DATES, discounts), DATES[1])
    np.testing.assert_allclose(on_a_pillar.rates, 0.05)
    vols = np.linspace(0.2, 0.3, 8).reshape(4, 2)
    surface = dm.as_of(dm.ImpliedSurface(DATES, [90, 110], vols), TODAY)
    assert_same(surface, dm.ImpliedSurface(LEFT, [90, 110], vols[2:]))
    grid = dm.as_of(dm.VolGrid(DATES, [90, 110], vols), TODAY)
    np.testing.assert_allclose(grid.vols[0], (30 * vols[1] + 62 * vols[2]) / 92)
    assert dm.as_of(dm.Dividends(DATES[:2], 1), TODAY) is None
    with pytest.raises(ValueError, match="an entry for each of the 4 times"):
        dm.as_of(dm.Curve(DATES, [0.03, 0.04]), TODAY)


def test_dated_quotes_are_matched_by_their_labels():
    table = pd.DataFrame(
        {"expiry": pd.to_datetime(np.repeat(DATES[1:], 2)), "strike": [90, 110] * 3}
    )
    table = table.assign(vol=np.linspace(0.2, 0.25, 6)).set_axis(list("abcdef"))
    expected = dm.ImpliedSurface(np.repeat(LEFT, 2), [90, 110] * 2, table.vol.to_numpy()[2:])
    for vols in table.vol[::-1], table.set_index(["expiry", "strike"]).vol[::-1]:
        columns = table.expiry, table.strike[::-1], vols
        assert_same(dm.as_of(dm.ImpliedSurface(*columns), TODAY), expected)
        chain = dm.market.Chain.from_vols(*columns, spot=100, today=TODAY)
        assert (chain.quotes.vol.tolist(), [*chain.dropped.index]) == ([*table.vol[2:]], ["a", "b"])


def test_a_schedules_start_is_no_observation_and_warns_where_it_is_unclear():
    schedule = ql.Schedule([ql.DateParser.parseISO(day) for day in [TODAY, *DATES[2:]]])
    assert_same(dm.as_of(note(schedule), TODAY), note(LEFT))
    assert dm.as_of(barrier(monitoring=schedule), TODAY).monitoring == (0, *LEFT)
    put = dm.European(100, END, "put")
    for kind, first in (dm.Asian, 100), (dm.Bermudan, put), (dm.Cancellable, put):
        with pytest.warns(dm.DiffmcWarning, match="start, 2026-07-01, counts as one of the"):
            written = kind(first, schedule)
        assert_same(dm.as_of(written, TODAY), dm.as_of(kind(first, list(schedule)), TODAY))


@pytest.mark.parametrize("length", ["2031-09-16", "5Y", ql.Period("5Y"), pd.Timedelta(days=2)])
def test_a_length_is_a_number_of_years(length):
    put = dm.European(100, END, "put")
    for name, make in [
        ("tenor", lambda: dm.Swap(0.03, END, length)),
        ("period", lambda: dm.Swaption(0.03, 1, 5, period=length)),
        ("lag", lambda: note(lag=length)),
        ("notice", lambda: dm.Bermudan(put, DATES, notice=length)),
        ("notice", lambda: dm.Cancellable(put, DATES, notice=length)),
        ("margin_period", lambda: dm.CVA(put, DATES, 0.02, 0.4, margin_period=length)),
    ]:
        with pytest.raises(TypeError, match=f"^{name} must be a length of time in years"):
            dm.as_of(make(), TODAY)


def test_redemptions_are_matched_by_their_labels():
    put, amounts = dm.European(100, END, "put"), pd.Series([4, 3, 2, 1])
    for dates, index, left in [
        (DATES, pd.to_datetime(DATES[::-1]), [3, 4]),
        ([0.1, 0.15, 0.2, 0.25], [0.25, 0.2, 0.15, 0.1], [1, 2, 3, 4]),
    ]:
        found = dm.as_of(dm.Cancellable(put, dates, amounts.set_axis(index)), TODAY)
        assert found.redemption.tolist() == left
    with pytest.raises(ValueError, match="each of the 4 dates"):
        dm.as_of(dm.Cancellable(put, DATES, [1, 2]), TODAY)


def test_whatever_is_matched_to_times_is_matched_to_calendar_dates():
    matched = {
        keyword.arg
        for path in (ROOT / "diffmc").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "at_nodes"
        for keyword in node.keywords
    }
    assert {"redemption"} < matched <= {*_BY_DATE, None}


def test_a_cva_whose_dates_have_passed_warns():
    with pytest.warns(dm.DiffmcWarning, match="2026-04-30, has passed"):
        dm.as_of(dm.CVA(dm.European(100, END), DATES[:2], 0.02, 0.4), TODAY)


def test_a_users_product():
    class Strip(dm.extend.Product):
        dates: tuple = dm.extend.dates()
        traded: str = eqx.field(static=True, default="")

        def schedule(self, model):
            return dm.extend.Schedule(dm.extend.Spot(self.dates), self.dates)

        def cashflows(self, spots):
            return spots

    assert isinstance(Strip([1], TODAY), Strip)
    assert_same(dm.as_of(Strip(DATES[2:], TODAY), TODAY), Strip(LEFT, TODAY))
    with pytest.raises(ValueError, match="Strip's dates has 2026-01-30, before today"):
        dm.as_of(Strip(DATES), TODAY, SPOTS)


def test_what_is_refused():
    asian = dm.Asian(100, DATES)
    assert (asian.strike, asian.kind) == (100, "call")
    assert repr(dm.European(100, END)) == "European(strike=100, expiry='2026-10-30')"
    for call in (
        lambda: dm.price(black_scholes(), asian, key=0),
        lambda: dm.greeks(black_scholes(), [dm.European(100, 1), asian], key=0),
        lambda: dm.price(black_scholes(rate=dm.Curve(DATES, [0.1] * 4)), dm.European(1, 1), key=0),
        lambda: dm.closed_form(black_scholes(), dm.European(100, END)),
        lambda: dm.mlmc(black_scholes(), dm.Portfolio([asian]), key=0, tol=1),
        lambda: dm.simulate(black_scholes(), DATES, key=0),
    ):
        with pytest.raises(TypeError, match=r"dm\.as_of"):
            call()
    for call, message in [
        (lambda: dm.as_of(asian, TODAY), "fixing of 2026-01-30; pass a history"),
        (lambda: dm.as_of(asian, TODAY, SPOTS.drop(DATES[1])), "fixing of 2026-04-30"),
        (lambda: dm.as_of(asian, TODAY, SPOTS.where(SPOTS != 110)), "fixing of 2026-04-30"),
        (lambda: dm.as_of(asian, TODAY, pd.concat([SPOTS, SPOTS + 1])), "differing fixings"),
        (lambda: dm.as_of(barrier(), TODAY, SPOTS.replace(70, 0)), "0 on 2026-03-02"),
        (lambda: dm.as_of(note(), TODAY, pd.concat([SPOTS] * 2, axis=1)), "got 2 columns"),
        (lambda: dm.as_of(barrier(), TODAY, SPOTS[:"2026-02-02"]), "between 2026-02-02 and"),
        (lambda: dm.as_of(barrier(start=DATES[0]), TODAY), "between 2026-01-30 and"),
        (lambda: dm.European(100, "03/04/2026"), "such as '2026-12-18'"),
        (lambda: dm.European(100, "2026-02-30"), "not in the calendar"),
        (lambda: dm.European(100, END, "cal"), "Did you mean 'call'"),
        (lambda: dm.Asian(100, DATES[::-1]), "2026-07-31 after 2026-10-30"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
