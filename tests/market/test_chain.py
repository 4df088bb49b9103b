import numpy as np
import pandas as pd
import pytest

import diffmc as dm
from diffmc.market import Chain
from tests.helpers import market_file
from tests.market import chains
from tests.market.chains import DAYS, DIVIDEND, RATE, SPOT, TODAY

pytestmark = pytest.mark.quick


def assert_has_the_true_forwards(chain, rtol=1e-9):
    found = chain.forwards
    np.testing.assert_allclose(found.forward, chains.forward(found.time), rtol)
    np.testing.assert_allclose(found.discount, np.exp(-RATE * found.time), 10 * rtol)


@pytest.mark.parametrize("days", [(30, 91, 365), (1, 2, 3650)])
def test_a_clean_chain_gives_back_its_market(days):
    table = chains.table(days)
    chain = Chain(table.sample(frac=1, random_state=0), today=TODAY)
    assert_has_the_true_forwards(chain)
    assert chain.spot == pytest.approx(SPOT)
    np.testing.assert_allclose(chain.dividend.rates, DIVIDEND, atol=1e-6)
    quotes, dropped = chain.quotes, chain.dropped
    assert list(quotes) == ["expiry", "time", "strike", "kind", "bid", "ask", "vol"]
    k = np.log(quotes.strike / chains.forward(quotes.time))
    np.testing.assert_allclose(quotes.vol, chains.ssvi(quotes.time, k), 1e-7)
    assert ((k < 0) == (quotes.kind == "put")).all()
    assert (set(dropped.reason), len(dropped) + len(quotes)) == ({"in the money"}, len(table))


@pytest.mark.parametrize("columns", [["bid", "ask"], ["price"]])
def test_stale_quotes_that_defeat_a_regression_are_passed_over(columns):
    table = chains.table().eval("price = (bid + ask) / 2")
    stale = (table.kind == "call") & (table.strike < 98) & (table.index % 3 > 0)
    table.loc[stale, columns] -= 1.5
    chain = Chain(table[["expiry", "strike", "kind", *columns]], today=TODAY)
    assert_has_the_true_forwards(chain)


def test_each_bad_row_is_listed_and_stops_no_other():
    clean = chains.table()
    table, faults = clean.astype(object), {
        21: ("expiry", "soon", "unreadable expiry: 'soon'"),
        22: ("expiry", "2026-01-30", "expired"),
        23: ("strike", None, "no strike"),
        24: ("strike", -5, "strike is not positive"),
        25: ("kind", "straddle", "unreadable kind"),
        26: ("bid", "#REF", "unreadable bid: '#REF'"),
        27: ("bid", 0, "no bid"),
        28: ("bid", 9, "crossed"),
        29: ("ask", np.inf, "unreadable ask"),
        63: ("ask", 900, "no vol gives its price"),
    }  # fmt: skip
    for row, (column, value, _) in faults.items():
        table.loc[row, column] = value
    table.loc[112, ["bid", "ask"]] /= 2
    table.loc[69, ["bid", "ask"]] *= 2
    table.loc[200] = clean.loc[110]
    table.loc[201] = ["2030-01-18", 100, "call", 20, 21]
    chain = Chain(table, today=TODAY)
    reasons = chain.dropped.reason[lambda x: x != "in the money"]
    expected = {row: fault[2] for row, fault in faults.items()}
    expected |= {69: "an arbitrage", 112: "an arbitrage", 200: "repeated", 201: "no forward"}
    assert {
        row: reason[: len(expected.get(row, ""))] for row, reason in reasons.items()
    } == expected
    assert_has_the_true_forwards(chain, 1e-6)
    assert "2 dropped: an arbitrage" in repr(chain)


def test_other_names_and_a_call_and_a_put_on_each_row():
    table = chains.table()
    expected = Chain(table, today=TODAY).quotes
    names = {"expiry": "Expiration Date", "kind": "Option Type", "ask": "Offer"}
    other = table.assign(kind=table.kind.str[0].str.upper()).rename(columns=names)
    wide = table.pivot(index=["expiry", "strike"], columns="kind")
    wide = wide.set_axis([f"{kind} {side}" for side, kind in wide], axis=1).reset_index()
    for form in other, wide, pd.concat({"a": table}), table.to_dict("list"):
        pd.testing.assert_frame_equal(Chain(form, today="2026-01-30").quotes, expected)


def test_a_dividend_or_a_rounded_day_does_not_throw_the_spot():
    table = chains.table((80, 100))
    later = table.expiry == table.expiry.max()
    table.loc[later, ["strike", "bid", "ask"]] *= 0.99
    assert Chain(table, today=TODAY).spot == pytest.approx(SPOT, rel=0.005)
    table = chains.table([1]).round({"bid": 1, "ask": 1})
    assert abs(Chain(table, today=TODAY).rate.rates[0]) < 0.1


def test_what_is_refused():
    table = chains.table()
    for given, settings, message in [
        (table.drop(columns="ask"), {}, "no ask among expiry, strike, kind, bid"),
        (table[table.kind == "call"], {}, "use Chain.from_vols"),
        (table, {"today": "2036-01-30"}, r"expired, or expires today \(126\)"),
        (table, {"today": "01/02/2026"}, "today must be a calendar date"),
        (table, {"spot": 6900}, "near the first forward"),
        (table[:0], {}, "there are none"),
    ]:
        with pytest.raises(ValueError, match=message):
            Chain(given, **{"today": TODAY} | settings)
    with pytest.raises(TypeError, match=r"market\.read"):
        Chain("chain.csv", today=TODAY)
    with pytest.raises(ValueError, match=r"20% is 0\.20"):
        Chain.from_vols([1, 1], [90, 100], [22, 20], spot=100)


def test_from_vols_takes_a_matrix_with_gaps_and_calendar_dates():
    vols, market = [[0.25, 0.2, np.nan], [0.24, 0.21, 0.2]], {"spot": 100, "rate": 0.03}
    chain = Chain.from_vols([0.2, 1], [90, 100, 110], vols, **market)
    assert chain.dropped.reason.tolist() == ["no vol, or not positive"]
    quotes = chain.quotes
    terms = {"strike": quotes.strike, "expiry": quotes.time, "vol": quotes.vol, "kind": quotes.kind}
    np.testing.assert_allclose(quotes.bid, dm.analytic.black_scholes(**market, **terms))
    dates = ["2026-04-13", "2027-01-30"]
    dated = Chain.from_vols(dates, [90, 100, 110], vols, **market, today=TODAY).quotes
    np.testing.assert_allclose(dated.bid, quotes.bid)


@pytest.mark.parametrize("day", DAYS)
def test_the_forwards_of_real_chains(day):
    reference = dm.market.read(market_file(f"spx_{day}_parity")).query("pairs >= 20")
    found = Chain(chains.spx(day), today=day).forwards.set_index("expiry").loc[reference.expiry]
    np.testing.assert_allclose(found.forward, reference.forward, 2e-4)
    np.testing.assert_allclose(found.discount, reference.discount, 1e-3)


@pytest.mark.slow
def test_calibrate_takes_a_chain():
    true = dm.Heston(SPOT, 0.05, 2, 0.04, 0.5, -0.6, RATE, DIVIDEND)
    table = chains.table()[::2].drop(columns=["bid", "ask"])
    table = pd.concat([table.assign(kind=kind) for kind in ("call", "put")])
    options = map(dm.European, table.strike, dm.as_of(table.expiry, TODAY), table.kind)
    chain = Chain(table.assign(price=np.array(dm.closed_form(true, list(options)))), today=TODAY)
    start = dm.Heston(chain.spot, 0.1, 2, 0.1, 0.3, 0, chain.rate, chain.dividend)
    for quoted_as in "price", "black":
        free = ["v0", "theta", "vol_of_vol", "rho"]
        fit = dm.calibrate(start, chain, free=free, pricer="closed_form", quoted_as=quoted_as)
        np.testing.assert_allclose(fit.values, [0.05, 0.04, 0.5, -0.6], 1e-4)
    with pytest.raises(TypeError, match="not with a Chain"):
        dm.calibrate(start, chain, [1.0], free=free)
