"""An autocallable's non-call period, payment lag and continuous knock-in."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import diffmc as dm
from diffmc.core.arrays import with_paths
from diffmc.core.modules import made
from diffmc.engine.kernel import Estimator
from diffmc.engine.plan.contract import Discounted
from tests import helpers
from tests.helpers import assert_agrees, reusing_programs

DATES = np.arange(1, 5) / 2
TRIGGERS = np.array([1.05, 1, 0.9, 0.8])


def note(reference=100, dates=DATES, **changes):
    terms = {"trigger": TRIGGERS, "knock_in": 0.7, "missed": 1, "non_call": 1, "lag": 0.1}
    return dm.Autocallable(reference, dates, 0.04, **terms | changes)


def by_quadrature(spot, vol, terms):
    """The masses of the living note, of its arrears and of what was never knocked in."""
    nodes, weights = np.polynomial.legendre.leggauss(120)
    x, alive, owed, safe, value = np.log([spot / 100]), np.ones(1), np.ones(1), np.ones(1), 0.0
    drift, deviation, low = (0.05 - vol**2 / 2) / 2, vol / 2**0.5, np.log(float(terms.knock_in))
    for date, trigger in zip(DATES, np.log(TRIGGERS), strict=True):
        barrier = trigger if terms.coupon_barrier is None else np.log(float(terms.coupon_barrier))
        trigger = trigger if date > terms.non_call else 0.5 + 10 * vol
        earned, called = (ndtr((x + drift - level) / deviation) for level in (barrier, trigger))
        discount = np.exp(-0.05 * (date + terms.lag))
        value += discount * (0.04 * (alive + owed * terms.memory) @ earned + alive @ called)
        edges = np.sort(np.minimum([-0.5 - 12 * vol, low, barrier, 0, trigger], trigger))
        widths = np.diff(edges)[:, None] / 2
        y = (edges[:-1, None] + widths * (nodes + 1)).ravel()
        density = np.exp(-(((y[:, None] - x - drift) / deviation) ** 2) / 2)
        moved = (widths * weights).reshape(-1, 1) * density / (deviation * np.sqrt(2 * np.pi))
        stays = -np.expm1(-2 * np.outer((y - low).clip(0), (x - low).clip(0)) / deviation**2)
        x, owed = y, moved @ (alive + owed) * (y < barrier)
        alive, safe = moved @ alive, (moved * stays) @ safe
    hit = alive - safe if terms.monitoring == "continuous" else alive * (x < low)
    return value + discount * (alive.sum() - hit @ (1 - np.exp(x)).clip(0))


def check_greeks(terms, spot, vol, caps):
    found = dm.greeks(helpers.black_scholes(spot=spot, vol=vol), terms, key=0)
    delta, vega = (
        by_quadrature(spot + a, vol + b, terms) - by_quadrature(spot - a, vol - b, terms)
        for a, b in ((1e-4, 0), (0, 1e-6))
    )
    assert_agrees(found.price, by_quadrature(spot, vol, terms), cap=1.5e-3)
    assert_agrees((found.value.spot, found.stderr.spot), delta / 2e-4, cap=caps[0])
    assert_agrees((found.value.vol, found.stderr.vol), vega / 2e-6, cap=caps[1])


def test_survival_has_the_mean_of_a_note_with_a_non_call_period():
    @jax.jit
    def values(contract, z):
        kernel = contract._kernel(Estimator(condition="values"))
        return kernel.values(with_paths(kernel.inputs), z)[0]

    z, terms = np.random.default_rng(0).normal(size=(4, 2**17)), note()
    for spot, vol in (100, 0.25), (55, 0.25), (120, 0.1), (90, 0.9):
        found = values(
            Discounted.given(helpers.black_scholes(spot=spot, vol=vol), terms, None, None), z
        )
        assert_agrees(helpers.sample_mean(found), by_quadrature(spot, vol, terms), cap=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("changes", [{}, {"coupon_barrier": 0.75}, {"memory": False}])
def test_a_non_call_period_by_survival(changes):
    """The caps are too tight for the kernel. The last notes never call, and bear the whole put."""
    for spot, vol in (100, 0.25), (55, 0.25), (120, 0.2), (90, 0.9):
        check_greeks(note(**changes), spot, vol, (3e-5, 4e-3))
    for non_call in 0.2, 2, 7:
        check_greeks(note(non_call=non_call, knock_in=0.95, **changes), 90, 0.25, (3e-5, 4e-3))


def test_a_continuous_knock_in():
    for spot, vol in (100, 0.25), (72, 0.25), (55, 0.25), (90, 0.9):
        for non_call in 1, 2:
            terms = note(monitoring="continuous", non_call=non_call)
            check_greeks(terms, spot, vol, (3e-4, 0.02))


@pytest.mark.exhaustive
@pytest.mark.parametrize("monitoring", [None, "continuous"])
def test_gamma(monitoring):
    for spot, vol, knock_in in (100, 0.25, 0.7), (74, 0.25, 0.7), (90, 0.6, 0.8), (105, 0.25, 1):
        terms, model = note(monitoring=monitoring, knock_in=knock_in), helpers.black_scholes
        found = dm.hessian(model(spot=spot, vol=vol), terms, wrt="spot", key=0, paths=2**21)
        gamma = np.diff([by_quadrature(spot + x, vol, terms) for x in (-0.01, 0, 0.01)], 2) / 1e-4
        assert_agrees(found, gamma, cap=3e-4 if spot == 74 else 2e-5)  # noisy near the level


def reverse_convertible(reference):
    """Every coupon is paid and it is never called: a bond, less a down-and-in put."""
    return note(reference, trigger=0, missed=0, non_call=2, lag=0, monitoring="continuous")


def by_formula(spot=100, vol=0.2):
    terms = {"strike": 100, "expiry": 2, "barrier": 70, "knock": "down-and-in", "kind": "put"}
    put = dm.analytic.barrier(spot=spot, vol=vol, rate=0.05, **terms)
    return 0.04 * np.exp(-0.05 * DATES).sum() + np.exp(-0.1) - put / 100


@pytest.mark.exhaustive
def test_labelled_assets_are_watched_at_their_own_levels():
    """Two are far above their references, so the note is one on the third."""
    spots = pd.Series({"a": 5e3, "b": 45, "c": 900})
    model = dm.BlackScholes(spots, [0.1, 0.3, 0.1], 0.05, correlation=0.5)
    terms = reverse_convertible(pd.Series({"b": 50, "c": 10, "a": 200}))
    assert_agrees(dm.price(model, terms, key=0, paths=2**15), by_formula(90, 0.3), cap=2e-3)


def simulated(spots, vols, correlation, steps=96, paths=2**17):
    """The usual note on each path, knocked in by a draw of each short step's minimum."""
    rng, h = np.random.default_rng(0), 0.5 / steps
    x, vols = np.log(np.array(spots) / 100) * np.ones((paths, 1)), np.array(vols)
    alive, owed, hit, value = np.ones(paths), np.ones(paths), np.zeros(paths, bool), 0
    for date, trigger in zip(DATES, TRIGGERS, strict=True):
        for _ in range(steps):
            z = rng.normal(size=(paths, len(vols) + 1))
            z = correlation**0.5 * z[:, :1] + (1 - correlation) ** 0.5 * z[:, 1:]
            move = (0.05 - vols**2 / 2) * h + vols * h**0.5 * z
            reach = np.sqrt(move**2 + 2 * vols**2 * h * rng.exponential(size=x.shape))
            hit |= (x + (move - reach) / 2).min(1) < np.log(0.7)
            x = x + move
        worst, discount = np.exp(x.min(1)), np.exp(-0.05 * (date + 0.1))
        earned = worst >= trigger
        called = earned * (date > 1)
        value += discount * alive * (0.04 * (1 + owed) * earned + called)
        alive, owed = alive * (1 - called), (1 + owed) * ~earned
    return helpers.sample_mean(value + discount * alive * (1 - hit * (1 - worst).clip(0)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("correlation", [0.3, 0.9])
def test_the_worst_of_three_watched_continuously(correlation):
    spots, vols = [100, 95, 105], [0.3, 0.25, 0.35]
    expected, error = simulated(spots, vols, correlation)
    parts = [dm.BlackScholes(*own, 0.05) for own in zip(spots, vols, strict=True)]
    for model in (
        dm.BlackScholes(spots, vols, 0.05, correlation=correlation),
        dm.Assets(parts, correlation),
    ):
        found = dm.price(model, note(monitoring="continuous"), key=0, paths=2**18)
        assert_agrees(found, expected, cap=6e-4, reference_error=error)


@pytest.mark.exhaustive
def test_the_greeks_of_the_worst_of_two_agree_with_bumps():
    terms, run = note(monitoring="continuous"), {"key": 1, "paths": 2**17, "max_step": 0.5}

    def paths(spot=0.0, vol=0.0):
        model = helpers.two_assets(spot=[85 + spot, 95], vol=[0.2 + vol, 0.3])
        rng, payoff = np.random.default_rng(0), dm.integrand(model, terms, max_step=0.5)
        chunks = (rng.normal(size=(2**15, payoff.dim)) for _ in range(16))
        return np.concatenate([evaluate(payoff, z) for z in chunks])

    evaluate = jax.jit(lambda payoff, z: jax.vmap(payoff)(z))
    model, up, down = helpers.two_assets(spot=[85, 95]), paths(2), paths(-2)
    found, gamma = dm.greeks(model, terms, **run), dm.hessian(model, terms, wrt="spot", **run)
    for own, bumped, cap in [
        ((found.value.spot[0], found.stderr.spot[0]), (up - down) / 4, 5e-5),
        (
            (found.value.vol[0], found.stderr.vol[0]),
            (paths(0, 0.01) - paths(0, -0.01)) / 0.02,
            6e-3,
        ),
        ((gamma.value[0, 0], gamma.stderr[0, 0]), (up - 2 * paths() + down) / 4, 2e-4),
    ]:
        expected, error = helpers.sample_mean(bumped)
        assert_agrees(own, expected, cap=cap, reference_error=error)


@pytest.mark.exhaustive
def test_long_steps_of_correlated_assets_warn():
    model = dm.BlackScholes([100] * 5, 0.25, 0.05, correlation=0.999)
    with pytest.warns(dm.DiffmcWarning, match="step"):
        dm.price(model, reverse_convertible(100), key=0, max_step=1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model",
    [
        helpers.heston,
        helpers.merton,
        helpers.local_vol,
        lambda: helpers.sabr(alpha=6.0),
        lambda: helpers.black_scholes(rate=dm.HullWhite(0.03, 0.1, 0.01), rate_correlation=0.3),
    ],
    ids=["heston", "merton", "local_vol", "sabr", "random_rate"],
)
def test_under_other_models_the_put_is_a_barrier_option(model):
    """On the same paths. With a level of 0, a spot that is absorbed there costs nothing."""
    terms = {"trigger": 0, "non_call": 1, "monitoring": "continuous"}
    exposed, protected = (dm.Autocallable(100, [1], 0, knock_in=x, **terms) for x in (0.7, 0))
    book = [exposed, protected, dm.Barrier(100, 1, 70, "down-and-in", "put")]
    found = dm.greeks(model(), book, key=0, paths=2**14, max_step=0.1)
    for x in jax.tree.leaves((found.price.value, found.value)):
        np.testing.assert_allclose(x[1] - x[0], x[2] / 100, rtol=1e-6, atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model",
    [
        helpers.merton,
        helpers.two_assets,
        lambda: helpers.black_scholes(rate=dm.HullWhite(0.03, 0.1, 0.02), rate_correlation=0.5),
    ],
    ids=["merton", "two_assets", "random_rate"],
)
def test_survival_agrees_with_bumps(model):
    found, bumped = (dm.greeks(model(), note(), key=0, method=x) for x in ("adjoint", "bump"))
    for name, cap in ("spot", 4e-5), ("vol", 5e-3):
        own, other = ((getattr(x.value, name), getattr(x.stderr, name)) for x in (found, bumped))
        assert_agrees(own, other[0], cap=cap, reference_error=other[1])


@pytest.mark.exhaustive
def test_a_bump_does_not_cross_the_knock_in_level():
    model = dm.BlackScholes(pd.Series({"a": 5e3, "b": 35.05}), [0.1, 0.25], 0.05)
    terms = reverse_convertible(pd.Series({"b": 50, "a": 200}))
    found = dm.greeks(model, terms, key=0, method="bump", paths=2**16)
    delta = (by_formula(70.11, 0.25) - by_formula(70.09, 0.25)) / 0.01
    assert_agrees((found.value.spot[1], found.stderr.spot[1]), delta, cap=1e-4, bias=5e-5)


def test_several_assets_are_watched_in_the_notes_order_on_short_steps():
    model = dm.BlackScholes(pd.Series({"a": 5e3, "b": 45, "c": 900}), 0.2, 0.05, correlation=0.5)
    terms = reverse_convertible(pd.Series({"b": 50, "c": 10, "a": 200}))
    assert [x.asset for x in terms.schedule(model).observe[1]] == [1, 2, 0]
    assert Discounted.given(model, terms, None, None).dim == 3 * 64


def test_new_dates_compile_nothing():
    def price(day, **changes):
        terms = note(dates=DATES - day / 365, monitoring="continuous", **changes)
        return dm.price(helpers.black_scholes(), terms, key=0, paths=512).value

    first = price(0, lag=0)
    with reusing_programs():
        late, _ = price(0, lag=0.5), price(9, non_call=1.7)
    np.testing.assert_allclose(late, np.exp(-0.025) * np.asarray(first), rtol=1e-12)


def test_a_date_that_is_today_calls_unless_the_period_covers_it():
    spots = np.array([100.0, 50])
    for non_call, flows in (None, [1.04, 0]), (0, [0.04, 1]):
        terms = dm.Autocallable(100, [0, 1], 0.04, non_call=non_call)
        rest = terms.schedule(helpers.black_scholes()).observe[4:]
        found = jax.jit(dm.Autocallable.cashflows)(terms, (spots, spots[1:], None, None, *rest))
        np.testing.assert_allclose(found, flows)


def test_the_history_of_a_path():
    def history(spots, **changes):
        terms = note(**changes)
        may_call = terms.schedule(helpers.black_scholes()).observe[4]
        spots = np.array(spots, float)
        return np.array(traced(terms, (spots, spots[-1:], None, None, may_call))).tolist()

    traced = jax.jit(dm.Autocallable._history)

    assert history([90, 110, 80, 50]) == [[1, 1, 1, 0], [2, 0, 1, 0]]
    assert history([90, 90, 95, 50]) == [[1, 1, 0, 0], [2, 3, 0, 0]]
    assert history([90, 90, 95, 50], memory=False) == [[1, 1, 0, 0], [0, 0, 0, 0]]


def test_storage(tmp_path):
    terms, plain = note(monitoring="continuous"), dm.Autocallable(100, DATES, 0.04)
    dm.save(tmp_path / "note.json", terms)
    assert eqx.tree_equal(dm.load(tmp_path / "note.json"), terms)
    released = {k: x for k, x in vars(plain).items() if k not in ("non_call", "lag")}
    assert eqx.tree_equal(pickle.loads(pickle.dumps(made(dm.Autocallable, **released))), plain)


def test_a_subclass_keeps_a_lag_of_its_own():
    class Late(dm.Autocallable):
        lag: float = dm.extend.static()

        def __init__(self, lag, **terms):
            self.lag = lag
            super().__init__(100, DATES, 0.04, **terms)

        def schedule(self, model):
            (seen, watched), payments = super().schedule(model)
            return dm.extend.Schedule((seen, watched), np.add(payments, self.lag))

    np.testing.assert_allclose(Late(0.25).schedule(helpers.black_scholes()).payments, DATES + 0.25)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"non_call": -1}, "non_call must be a finite time in years from today, ≥ 0; got -1"),
        ({"non_call": [1, 2]}, "non_call must be a single number"),
        ({"lag": -0.1}, "lag must be a finite time in years, ≥ 0; got -0.1"),
        ({"lag": np.nan}, "lag must be a finite time"),
        ({"monitoring": "daily"}, "monitoring must be dates, 'continuous', or None .* got 'daily'"),
        ({"start": 0.5}, "start must not be after today"),
        ({"dates": ["2026-01-30"], "monitoring": "continuous", "non_call": None}, "trigger must"),
    ],
)
def test_bad_terms(changes, message):
    with pytest.raises(ValueError, match=message):
        note(**changes)
