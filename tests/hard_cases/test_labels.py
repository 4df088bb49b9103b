"""pandas objects are aligned by their labels, or refused. Nothing else leaves its position."""

import dataclasses
import io
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import diffmc as dm
from tests.helpers import (
    assert_agrees,
    assert_trees_close,
    black_scholes,
    fresh_python,
    gbm_diffusion,
    gbm_drift,
)

S = pd.Series
SPOT, VOL = S({"A": 100, "B": 80, "C": 90}), S({"A": 0.1, "B": 0.5, "C": 0.3})
WEIGHTS = S({"A": 0.5, "B": 0.2, "C": 0.3})
CORRELATION = pd.DataFrame([[1, 0.1, 0.5], [0.1, 1, -0.3], [0.5, -0.3, 1]], SPOT.index, SPOT.index)
TURNED = ["B", "C", "A"]  # not its own inverse
GRID = pd.DataFrame([[0.3, 0.2], [0.28, 0.22]], [0.5, 1.0], [80, 120])
TABLE = pd.DataFrame({"time": [2, 0.5, 9, 1], "rate": [0.03, 0.01, 0.9, 0.02]})
ROWS = TABLE[TABLE.time < 5].sort_values("time")
TIMES, RATES = [0.5, 1, 2], [0.01, 0.02, 0.03]
BY_TIME = S(RATES, TIMES).iloc[[1, 2, 0]]
CALLS = S({"low": dm.European(90, 1), "high": dm.European(110, 1)})
OPTION = {"spot": 100, "expiry": 1, "rate": 0.05}


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)


def test_the_basket_is_priced_by_label():
    model = dm.BlackScholes(S({"A": 100, "B": 80}), S({"B": 0.5, "A": 0.1}), 0.05, correlation=0.3)
    found = dm.price(model, dm.Basket(95, 1, S({"B": 0.2, "A": 0.8})), key=0, paths=2**19)
    assert_agrees(found, 8.199, cap=0.02, bias=1e-3)


@pytest.mark.parametrize(
    ("make", "field", "values"),
    [
        (lambda x: dm.Basket(95, 1, x), "weights", WEIGHTS),
        (lambda x: dm.Autocallable(x, [0.5, 1], 0.05, knock_in=0.7), "reference", SPOT),
    ],
)
def test_greeks_in_terms_are_in_the_products_own_order(make, field, values):
    model = dm.BlackScholes(SPOT, VOL, 0.05, correlation=CORRELATION)
    turned, plain = (
        dm.greeks(model, make(x), key=0, terms=True) for x in (values[TURNED], values.to_numpy())
    )
    np.testing.assert_allclose(turned.price.value, plain.price.value, rtol=1e-9)
    assert_agrees(
        (turned.value.spot, turned.stderr.spot), plain.value.spot, cap=0.02 * plain.value.spot.max()
    )
    expected = getattr(plain.terms.value, field)[np.array([1, 2, 0])]
    found = getattr(turned.terms.value, field), getattr(turned.terms.stderr, field)
    assert_agrees(found, expected, cap=0.02 * abs(expected).max())


def test_a_bermudan_basket_is_exercised_by_label():
    model = dm.BlackScholes(SPOT, VOL, 0.05, correlation=CORRELATION)
    options = [
        dm.Bermudan(dm.Basket(100, 1, x, "put"), [0.5], pilot=2**13)
        for x in (WEIGHTS[TURNED], WEIGHTS.to_numpy())
    ]
    turned, plain = dm.price(model, options, key=0).value.tolist()
    assert turned == pytest.approx(plain, rel=2e-3)


def test_labels_survive_edits_pickles_and_jit():
    model = pickle.loads(pickle.dumps(dm.BlackScholes(SPOT, VOL, 0.05)))
    model = dataclasses.replace(eqx.tree_at(lambda m: m.spot, model, 2 * model.spot), rate=0.0)
    basket = pickle.loads(
        pickle.dumps(dataclasses.replace(dm.Basket(9, 0, WEIGHTS[TURNED]), strike=0))
    )
    value = jax.jit(lambda m, b: dm.price(m, b, key=0).value)
    assert value(model, basket) == pytest.approx(2 * SPOT @ WEIGHTS)
    with pytest.raises(ValueError, match=r"\['C'\] is only in the model's assets"):
        value(model, dm.Basket(0, 0, WEIGHTS.rename({"C": "D"})))


def by_asset(rows):
    return pd.DataFrame(np.outer(rows, VOL), [1, 2], VOL.index)


def libor(kind, vols, accrual=0.5, labels="abcd"):
    return kind(S([0.01, 0.02, 0.03, 0.04], list(labels)), vols, accrual)


def plain_libor(kind, accrual=0.5):
    return kind([0.01, 0.02, 0.03, 0.04], [0.1, 0.2, 0.3], accrual)


def sde(x0, vol, correlation):
    return dm.SDE(gbm_drift, gbm_diffusion, x0, {"rate": 0, "vol": vol}, correlation=correlation)


def vol_grid(frame):
    return dm.VolGrid([0.5, 1], [80, 120], frame)


def surface(frame):
    return dm.ImpliedSurface([0.5, 1], [80, 120], frame)


def test_every_part_of_a_model_follows_the_spot():
    def model(change, correlation):
        paid = dm.Dividends([1, 2], change(by_asset([1, 2])), change(by_asset([0.1, 0.2]))[::-1])
        vols = dm.VolCurve([1, 2], change(by_asset([1, 1.1])).T)
        return dm.BlackScholes(SPOT, vols, 0, change(VOL / 9), correlation, discrete_dividends=paid)

    turned = model(lambda x: x[TURNED], CORRELATION.loc[TURNED, ["C", "B", "A"]])
    assert eqx.tree_equal(turned, model(lambda x: x, CORRELATION))
    np.testing.assert_allclose(turned.vol.vols, by_asset([1, 1.1]))
    np.testing.assert_allclose(turned.discrete_dividends.proportional, by_asset([0.1, 0.2]))
    np.testing.assert_allclose(turned.correlation, CORRELATION)


FRAMES = [
    GRID[[120, 80]],
    GRID[::-1],
    GRID.T,
    through_csv(GRID[[120, 80]]),
    through_csv(GRID[::-1].T),
    GRID.reset_index(drop=True)[[120, 80]],
    GRID.set_axis([0.8, 1.2], axis=1).set_axis(["6M", "1Y"]),
    GRID.set_axis([7, 3]),
    pd.DataFrame(GRID.to_numpy()),
]


@pytest.mark.parametrize("make", [vol_grid, surface])
@pytest.mark.parametrize("frame", FRAMES)
def test_a_frame_of_vols_is_read_by_label(make, frame):
    assert eqx.tree_equal(make(frame), make(GRID.to_numpy()))


@pytest.mark.parametrize(
    "make",
    [dm.Curve, dm.Curve.from_zero_rates, dm.VolCurve, dm.Dividends],
    ids=lambda x: x.__name__,
)
@pytest.mark.parametrize(
    ("times", "values"),
    [
        (TIMES, BY_TIME),
        (S(TIMES), BY_TIME),
        (ROWS.time, BY_TIME),
        (TIMES, BY_TIME.rename(str)),
        (ROWS.time, ROWS.rate),
        (ROWS.time, ROWS.rate[::-1]),
        (TIMES, ROWS.rate),
        (ROWS.time, RATES),
        (S(TIMES), S(RATES, ["6M", "1Y", "2Y"])),
        (TIMES, S(RATES, pd.Index([6, 12, 24], name="months"))),
        (TIMES, S(RATES, [181.0, 365.0, 730.0])),
        (S(TIMES, list("aab")), S(RATES, list("aab"))),
    ],
)
def test_values_go_with_their_times(make, times, values):
    assert eqx.tree_equal(make(times, values), make(TIMES, RATES))


def geometric(fixings, weights):
    market = {"spot": 100, "strike": 100, "vol": 0.2, "rate": 0.05}
    return dm.analytic.geometric_asian(**market, fixings=fixings, weights=weights)


SAME = [
    (
        lambda: sde(SPOT, VOL[TURNED], CORRELATION.loc[TURNED, TURNED]),
        lambda: sde(SPOT.to_numpy(), VOL.to_numpy(), CORRELATION.to_numpy()),
    ),
    (
        lambda: dm.BlackScholes(
            SPOT, 0.2, 0, 0, CORRELATION.loc[TURNED, TURNED].reset_index(drop=True)
        ),
        lambda: dm.BlackScholes(SPOT.to_numpy(), 0.2, 0, 0, CORRELATION.to_numpy()),
    ),
    (
        lambda: dm.BlackScholes([100, 80], S({"B": 0.5, "A": 0.1}), 0, S([0.01, 0.02])),
        lambda: dm.BlackScholes([100, 80], [0.5, 0.1], 0, [0.01, 0.02]),
    ),
    (
        lambda: dm.factor_loadings(
            through_csv(CORRELATION[TURNED].rename(ord).rename(columns=ord)), 2
        ),
        lambda: dm.factor_loadings(CORRELATION.to_numpy(), 2),
    ),
    (
        lambda: libor(dm.HJM, S({"c": 0.2, "d": 0.3, "b": 0.1}), S([2, 3, 4, 1], list("bcda"))),
        lambda: plain_libor(dm.HJM, [1, 2, 3, 4]),
    ),
    *(
        (
            lambda vols=vols: libor(dm.LiborMarketModel, S(vols)),
            lambda: plain_libor(dm.LiborMarketModel),
        )
        for vols in [
            {"c": 0.2, "d": 0.3, "b": 0.1},
            {"a": 0.1, "b": 0.2, "c": 0.3},
            {0.5: 0.1, 1: 0.2, 1.5: 0.3},
        ]
    ),
    (lambda: dm.Asian(9, TIMES, weights=BY_TIME), lambda: dm.Asian(9, TIMES, weights=RATES)),
    (
        lambda: dm.Asian(
            9, S({"b": 1, "c": 2}), past=S({"a": 8}), weights=S([2, 3, 1], list("bca"))
        ),
        lambda: dm.Asian(9, [1, 2], past=[8], weights=[1, 2, 3]),
    ),
    (
        lambda: dm.Asian(9, ROWS.time[1:], past=[8], weights=ROWS.rate),
        lambda: dm.Asian(9, [1, 2], past=[8], weights=RATES),
    ),
    (lambda: geometric(TIMES, BY_TIME), lambda: geometric(TIMES, RATES)),
    (
        lambda: dm.Autocallable(9, TIMES, 0.1, trigger=BY_TIME, coupon_barrier=BY_TIME[::-1] / 2),
        lambda: dm.Autocallable(9, TIMES, 0.1, trigger=RATES, coupon_barrier=np.divide(RATES, 2)),
    ),
    (lambda: dm.Portfolio(CALLS, S({"high": 2, "low": 1})), lambda: dm.Portfolio(CALLS, [1, 2])),
    (
        lambda: dm.ImpliedSurface([0.5, 0.5, 1, 1], [80, 120] * 2, GRID.stack()[::-1]),
        lambda: dm.ImpliedSurface([0.5, 0.5, 1, 1], [80, 120] * 2, GRID.to_numpy().ravel()),
    ),
    (
        lambda: dm.ImpliedSurface(ROWS.time, 100 * ROWS.time[::-1], ROWS.rate.sort_index()),
        lambda: dm.ImpliedSurface(TIMES, [50, 100, 200], RATES),
    ),
    (
        lambda: dm.analytic.black_scholes(**OPTION, strike=100 * ROWS.time, vol=ROWS.rate),
        lambda: dm.analytic.black_scholes(**OPTION, strike=[50, 100, 200], vol=RATES),
    ),
    (
        lambda: dm.analytic.black_scholes(**OPTION, strike=ROWS[["time"]], vol=ROWS[["rate"]]),
        lambda: dm.analytic.black_scholes(**OPTION, strike=np.c_[TIMES], vol=np.c_[RATES]),
    ),
]


@pytest.mark.parametrize(("labelled", "plain"), SAME)
def test_labelled_inputs_mean_what_plain_ones_in_order_do(labelled, plain):
    assert_trees_close(labelled(), plain())


def test_quotes_go_with_their_products():
    prices = S(np.asarray(dm.closed_form(black_scholes(), CALLS)) + np.arange(2), CALLS.index)
    weights = S({"high": 0, "low": 1})
    fit = dm.calibrate(
        black_scholes(vol=0.3),
        CALLS,
        prices[::-1],
        weights=weights,
        free="vol",
        pricer="closed_form",
    )
    assert fit.model.vol == pytest.approx(0.2)


REFUSED = [
    (lambda: dm.BlackScholes(SPOT, VOL.rename({"C": "D"}), 0), r"\['D'\] is only in vol"),
    (lambda: dm.BlackScholes(SPOT, VOL[:2], 0), r"\['C'\] is only in spot"),
    (lambda: dm.BlackScholes(S([1, 2, 3], list("AAB")), S(RATES, list("ABA")), 0), "repeated"),
    (lambda: dm.BlackScholes([1, 2, 3], VOL, 0, VOL[TURNED]), "spot has no labels"),
    (lambda: dm.BlackScholes(S([1, 2]), S([0.1, 0.2])[::-1], 0), r"\[1, 0\].*default index"),
    (lambda: dm.BlackScholes(SPOT, 0.2, 0, 0, CORRELATION.rename({"A": "Z"})), "'Z'"),
    (lambda: dm.Curve(TIMES, BY_TIME.rename({2: 3})), r"\[1.0, 3.0, 0.5\], do not match times"),
    (lambda: dm.Curve([1, 2, 10], S(RATES, ["10Y", "1Y", "2Y"])), "'10Y'"),
    (lambda: dm.Curve(TIMES, S(RATES, pd.date_range("2030", periods=3)[::-1])), "2030-01-03"),
    (lambda: dm.Curve([1, 2, 3], S(RATES, pd.Index([1, 2, 5], name="years"))), r"\[1, 2, 5\]"),
    (lambda: dm.Curve.from_swaps(ROWS.time, TABLE.rate[1:]), r"\[2\] is only in rates"),
    (lambda: vol_grid(GRID.rename(columns={120: 125})), r"\[80, 125\], do not match spots"),
    (lambda: surface(GRID.set_axis([90, 110], axis=1)), r"\[90, 110\], do not match strikes"),
    (lambda: surface(GRID.set_axis([1.2, 0.8], axis=1)), r"\[1.2, 0.8\]"),
    (lambda: libor(dm.HJM, S(RATES, list("bcx"))), r"\['x'\] is only in vols"),
    (lambda: libor(dm.HJM, RATES, labels=[0.5, 0, 1, 1.5]), "forwards must be in order of time"),
    (lambda: dm.calibrate(black_scholes(), CALLS, S({"low": 9, "mid": 5}), free="vol"), "'mid'"),
    (lambda: dm.analytic.black_scholes(**OPTION, strike=SPOT, vol=VOL[TURNED]), "orders differ"),
    (lambda: dm.analytic.black(forward=9, expiry=1, strike=GRID, vol=GRID[::-1]), "index of vol"),
    (lambda: dm.analytic.bachelier(forward=SPOT, strike=9, expiry=1, vol=VOL[TURNED]), "'B'"),
    (lambda: dm.abcd_vols(SPOT, VOL[TURNED], 0, 0, 0), "orders differ"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED)
def test_labels_that_disagree_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_pandas_is_not_needed():
    code = """
        import sys
        sys.modules["pandas"] = None
        import diffmc as dm
        print(dm.BlackScholes([1, 2], dm.VolCurve([1], [0.2]), dm.Curve([1], [0.1])).assets)
    """
    assert fresh_python(code).strip() == "2"


def test_what_no_constructor_can_align_is_refused():
    model, basket = dm.BlackScholes(SPOT, VOL, 0.05), dm.Basket(0, 0, WEIGHTS.to_numpy())
    in_order = eqx.tree_at(lambda m: m.spot, model, 2 * SPOT)
    assert float(dm.price(in_order, basket, key=0)) == pytest.approx(2 * SPOT @ WEIGHTS)
    for problem in [
        (eqx.tree_at(lambda m: m.vol, model, VOL[TURNED]), basket),
        (model, eqx.tree_at(lambda b: b.weights, basket, WEIGHTS[TURNED])),
        (model, dm.Payoff(lambda spots, weights: spots[-1] @ weights, 1, params=WEIGHTS[TURNED])),
    ]:
        with pytest.raises(ValueError, match="orders differ"):
            dm.price(*problem, key=0)
    with pytest.raises(ValueError, match="orders differ"):
        dm.analytic.lookback(**OPTION, strike=SPOT, vol=VOL[TURNED])


def test_a_hessians_direction_follows_its_labels():
    turned, plain = (
        dm.hessian(black_scholes(), CALLS["low"], wrt=["spot", "vol"], along=along, key=0)
        for along in (S({"vol": 0.1, "spot": 2}), [2, 0.1])
    )
    np.testing.assert_allclose(turned.value, plain.value)
