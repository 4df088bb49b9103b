import functools
import pickle
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import diffmc as dm
from diffmc.market import Chain, fit_surface
from tests.helpers import assert_agrees, fresh_python
from tests.market import chains
from tests.market.chains import DAYS, TODAY


@functools.cache
def fitted(name):
    if name in DAYS:
        return fit_surface(Chain(chains.spx(name), today=name))
    if name == "euro stoxx":
        return fit_surface(chains.euro_stoxx())
    if name == "one quote":
        return fit_surface(Chain.from_vols([0.5], [120], [0.3], spot=100))
    days, level = {"usual": ((30, 91, 365), 0.2), "wild": ((1, 30, 1825), 1.0)}[name]
    return fit_surface(Chain(chains.table(days, 0.002, level), today=TODAY))


def model_of(surface):
    chain = surface.chain
    return dm.LocalVol(chain.spot, surface, chain.rate, chain.dividend)


def forwards(chain, time):
    def discount(rate):
        return np.asarray(
            rate.discount(time) if isinstance(rate, dm.Curve) else np.exp(-rate * time)
        )

    return chain.spot * discount(chain.dividend) / discount(chain.rate), discount(chain.rate)


@pytest.mark.quick
@pytest.mark.parametrize(("name", "level"), [("usual", 0.2), ("wild", 1.0)])
def test_it_recovers_a_known_surface_between_the_strikes(name, level):
    surface = fitted(name)
    time = surface.chain.forwards.time.to_numpy()[:, None]
    strikes = 100 * np.exp(level * np.sqrt(time) * np.linspace(-2.3, 1.3, 37))
    expected = chains.ssvi(time, np.log(strikes / chains.forward(time)), level)
    np.testing.assert_allclose(surface.vol(time, strikes), expected, atol=0.005 * level)
    assert np.ndim(surface.vol(0.5, 100)) == 0


@pytest.mark.parametrize("name", ["usual", "wild", "one quote", "euro stoxx", *DAYS])
def test_it_has_no_arbitrage_between_or_beyond_the_quotes(name):
    surface = fitted(name)
    quoted = surface.chain.forwards.time.to_numpy()
    time = np.r_[np.geomspace(1e-5, 40, 60), quoted, quoted + 1e-4]
    time, k = np.unique(time)[:, None], np.sinh(np.linspace(-6, 6, 601)) / 40
    total = surface.vol(time, forwards(surface.chain, time)[0] * np.exp(k)) ** 2 * time
    assert (np.diff(total, axis=0) > -1e-9 * total[1:]).all()
    for sign, side in (-1, k <= 0.01), (1, k >= -0.01):
        prices = chains.black(k[side], total[:, side], sign)
        slopes = np.diff(prices) / np.diff(np.exp(k[side]))
        assert (np.diff(slopes) > -1e-9).all()
        assert (sign * slopes <= 1e-12).all()


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("half", [0, 1])
def test_quotes_left_out_of_the_fit_are_inside_their_spreads(day, half):
    table, whole = chains.spx(day), fitted(day).chain
    out = table.groupby("expiry").strike.rank(method="dense") % 2 == half
    surface = fit_surface(Chain(table[~out], today=day))
    quotes = whole.quotes.merge(table[out][["expiry", "strike"]].drop_duplicates())
    time, strike, sign = (
        quotes.time.to_numpy(),
        quotes.strike,
        np.where(quotes.kind == "call", 1, -1),
    )
    forward, discount = forwards(whole, time)
    total = surface.vol(time, strike) ** 2 * time
    prices = forward * discount * chains.black(np.log(strike / forward), total, sign)
    assert ((quotes.bid <= prices) & (prices <= quotes.ask)).mean() >= 0.95


@pytest.mark.parametrize(("days", "vol"), [(7, 0.08), (1, 0.2), (30, 0.05)])
def test_flat_vols_stay_flat_though_their_strikes_are_far_out(days, vol):
    strikes = [80, 90, 100, 110, 120]
    surface = fit_surface(Chain.from_vols([days / 365, 1], strikes, np.full((2, 5), vol), spot=100))
    near = 100 * np.exp(vol * np.sqrt(days / 365) * np.linspace(-2, 2, 9))
    np.testing.assert_allclose(surface.vol(days / 365, near), vol, 0.01)


def test_the_euro_stoxx_vols():
    residuals = fitted("euro stoxx").residuals
    assert (len(residuals), abs(residuals).mean() < 2e-4) == (155, True)


def test_quotes_that_it_cannot_meet_warn():
    chain = Chain.from_vols([1, 2], [90, 100, 110], [[0.3] * 3, [0.15] * 3], spot=100)
    with pytest.warns(dm.DiffmcWarning, match="misses many quotes.* at 2 years"):
        surface = fit_surface(chain)
    assert abs(surface.residuals[:3]).max() < 1e-4
    with pytest.raises(ValueError, match="strike must be finite and positive"):
        surface.vol(1, [100, 0])


@pytest.mark.parametrize("name", ["usual", "wild", "euro stoxx", *DAYS])
@pytest.mark.exhaustive_for("wild", "euro stoxx", "2026-01-30")
def test_local_vol_reprices_it(name):
    surface = fitted(name)
    times = surface.chain.forwards.time.to_numpy()
    time = np.repeat([times[0], times[-1] / 3, times[-1]], 5)
    forward, discount = forwards(surface.chain, time)
    k = np.tile([-1.5, -0.75, 0, 0.75, 1.5], 3) * surface.vol(time, forward) * np.sqrt(time)
    k = np.minimum(k, 0) if name == "wild" else k  # no run of paths reaches its calls' mean
    sign, strikes, scale = np.where(k > 0, 1, -1), forward * np.exp(k), 5 if name == "wild" else 1
    options = list(map(dm.European, strikes, time, np.where(k > 0, "call", "put")))
    found = dm.price(model_of(surface), options, key=0, paths=2**18)
    vols = surface.vol(time, strikes)
    exact, higher = (
        forward * discount * chains.black(k, x**2 * time, sign)
        for x in (vols, vols + 0.001 * scale)
    )
    assert_agrees(found, exact, cap=0.5 * (higher - exact), bias=higher - exact, errors=2)


@pytest.mark.quick
def test_a_model_with_other_forwards_warns():
    with pytest.warns(dm.DiffmcWarning, match="Use the chain's rate and dividend"):
        dm.LocalVol(100, fitted("usual"), rate=0)
    chain = fitted("usual").chain
    dm.LocalVol(105, fitted("usual"), chain.rate, chain.dividend)


@pytest.mark.quick
def test_vegas_through_the_fit_are_those_of_a_refit():
    time, k = np.repeat([0.25, 1], 7), np.tile(np.linspace(-0.3, 0.2, 7), 2)
    noise, move = np.random.default_rng(0).normal(size=(2, 14))
    vols = chains.ssvi(time, k) + 0.002 * noise

    def surface(vols):
        return fit_surface(Chain.from_vols(time, 100 * np.exp(k), vols, spot=100))

    def unquoted(surface):
        return surface.vol([0.1, 0.6, 2], [97, 108, 85]).sum()

    base = surface(vols)
    bumps = 1e-6 * np.eye(base.vols.size).reshape(-1, *base.vols.shape)
    bumped = [unquoted(eqx.tree_at(lambda s: s.vols, base, base.vols + x)) for x in bumps]
    found = base._quote_vegas((np.array([bumped]) - unquoted(base)) / 1e-6)[0] @ move
    up, down = (unquoted(surface(vols + h * move)) for h in (2e-5, -2e-5))
    assert found == pytest.approx((up - down) / 4e-5, rel=0.02)


def test_a_quoted_option_has_its_vega_on_its_own_quote():
    strikes, vols = [80, 100, 120], [[0.26, 0.2, 0.18], [0.25, 0.21, 0.19]]
    surface = fit_surface(Chain.from_vols([0.5, 1], strikes, vols, spot=100, rate=0.02))
    risk = dm.quote_risk(surface, dm.European(100, 1), key=0)
    terms = {"spot": 100, "strike": 100, "expiry": 1, "rate": 0.02}
    vega = jax.grad(lambda vol: dm.analytic.black_scholes(**terms, vol=vol))(0.21)
    assert_agrees(risk, vega * np.eye(6)[4], cap=0.4, bias=0.3)
    with pytest.warns(dm.DiffmcWarning):
        assert dm.quote_risk(surface, dm.European(1e5, 1), key=0).doubtful.all()


@pytest.mark.quick
def test_it_is_stored_printed_and_plotted(tmp_path):
    surface = fitted("usual")
    dm.save(tmp_path / "model.json", model_of(surface))
    for model in dm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model_of(surface))):
        assert jax.tree.structure(model) == jax.tree.structure(model_of(surface))
        assert repr(model.vol) == repr(surface)
        assert model.vol.chain.dropped.equals(surface.chain.dropped)
    assert repr(surface).splitlines()[-1].split()[:2] == ["all", "63"]
    with warnings.catch_warnings(action="ignore"):
        assert len(dm.plot.smiles(surface).axes) == 3


def test_diffmc_works_without_the_extras():
    printed = fresh_python("""
        import sys
        sys.modules.update(pandas=None, QuantLib=None, matplotlib=None)
        import diffmc as dm
        chain = dm.market.Chain.from_vols([1], [100], [0.2], spot=100)
        print(round(dm.market.fit_surface(chain).vol(1, 100), 4))
        print(dm.as_of(dm.European(100, "2027-01-01"), "2026-01-01").expiry)
        for call in (
            lambda: dm.market.read("a.csv"),
            lambda: dm.market.swap_curve(["1Y"], [0.02], today="2026-01-02", index="SOFR"),
        ):
            try:
                call()
            except ImportError as error:
                print(error)
    """).splitlines()
    assert printed[:2] == ["0.2", "1.0"]
    assert [line.partition(": ")[2] for line in printed[2:]] == ["pip install 'diffmc[market]'"] * 2
