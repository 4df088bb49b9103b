import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffmc as dm
from tests.helpers import black_scholes, heston, libor

pytestmark = pytest.mark.quick

CALL = dm.European(100, 1)


def price(model=None, product=CALL, **settings):
    return dm.price(black_scholes() if model is None else model, product, **{"key": 0} | settings)


def edited(model, name, value):
    return eqx.tree_at(lambda m: getattr(m, name), model, value)


REFUSED = [
    (lambda: black_scholes(spot=np.nan), "spot must be finite and > 0; got spot = nan"),
    (lambda: black_scholes(vol=-0.2), "vol must be finite and ≥ 0; got vol = -0.2"),
    (lambda: black_scholes(rate=np.inf), "rate = inf"),
    (lambda: black_scholes(vol="0.2"), "vol must be real numbers; got '0.2'"),
    (lambda: black_scholes(vol=None), "vol must be real numbers; got None"),
    (lambda: black_scholes(vol=1j), "vol must be real numbers"),
    (lambda: heston(spot=[1, 2]), r"spot must be a single number; got shape \(2,\)"),
    (lambda: heston(rho=1.2), "rho must be finite and ≥ -1 and ≤ 1; got rho = 1.2"),
    (lambda: heston(v0=-0.1), "v0 = -0.1"),
    (lambda: dm.Curve([1, 2], [0.1]), "rates must have one entry for each of the 2 times"),
    (lambda: dm.Curve([1, 2], pd.Series([0.1, None])), r"rates\[1\] = nan"),
    (lambda: libor(vols=np.full(8, 0.2)), r"vols must have shape \(7,\).*got shape \(8,\)"),
    (lambda: libor(3, vols=[0.2, -0.2]), r"vols\[1\] = -0.2"),
    (lambda: libor(3, vols=[[0.2, 0.1], [0.2]]), "vols.*differ in length"),
    (lambda: libor(3, forwards=[0.01, -0.002, 0.01]), r"shift.*forwards\[1\] = -0.002"),
    (lambda: libor(accrual=[0.5, 0.5]), "accrual.*each of the 8 forwards; got 2"),
    (lambda: libor(accrual=0), "accrual.*> 0; got 0"),
    (lambda: dm.European(100, -1), "expiry.*≥ 0; got -1"),
    (lambda: dm.European(100, np.nan), "expiry.*got nan"),
    (lambda: dm.European(100, 1, "cal"), "kind must be one of 'call', 'put'; got 'cal'. Did you"),
    (lambda: jax.grad(lambda t: dm.European(100, t).strike)(1.0), "expiry.*Dates.*are static"),
    (lambda: dm.Asian(100, [0.5, 0.25]), r"fixings\[1\] = 0.25 after 0.5"),
    (lambda: dm.Asian(100, [-0.5, 0.25]), r"fixings\[0\].*got -0.5"),
    (lambda: dm.Asian(100, []), "fixings must hold at least one date"),
    (lambda: dm.Asian(100, [1], payment=0.5), "payment must not be before the last fixing"),
    (lambda: dm.Asian(100, [1], average="harmonic"), "average must be one of"),
    (lambda: dm.Cap(0.05, 2, 1), "last must not be before first"),
    (lambda: dm.Swaption(0.05, 1, 1, "call"), "'payer', 'receiver'; got 'call'"),
    (lambda: dm.Portfolio([CALL], [1, 2]), "weights.*each of the 1 products"),
    (lambda: dm.Portfolio([]), "products must hold at least one"),
    (lambda: dm.Portfolio({"a": CALL}), r"products must be a list.*dict. Pass its \.values"),
    (lambda: price(product={"a": CALL}), r"product must be a list.*dict. Pass its \.values"),
    (lambda: dm.Bermudan(dm.Swaption(0.05, 1, 2), [0.99, 1.99]), "got 0.99.*notice="),
    (lambda: dm.Payoff(3, [1]), "fn must be a function; got int"),
    (lambda: price(product=dm.Payoff(lambda s: s, [1, 2])), r"one number.*shape \(2,\)"),
    (lambda: price(product=dm.Payoff(lambda s: max(s[0], 0), [1])), "jnp.maximum"),
    (lambda: price(libor(), dm.Caplet(0.05, 0.7)), "fixing = 0.7 is off.*0.5 and 1"),
    (lambda: price(libor(), dm.Caplet(0.05, 4)), "fixing = 4 is beyond the curve.*3.5"),
    (lambda: price(libor(), dm.Cap(0.05, 0.5, 9)), "last = 9 is beyond"),
    (lambda: price(libor(), dm.Swaption(0.05, 2, 3)), r"expiry \+ tenor = 5 is beyond"),
    (lambda: price(libor(), dm.Swaption(0.05, 1, 1.5, period=1)), "period must divide"),
    (lambda: price(libor(), dm.Swaption(0.05, 1, 1.5, period=0.75)), "period = 0.75.*off"),
    (lambda: price(libor(), CALL), "European needs a spot, which LiborMarketModel does not"),
    (lambda: price(product=dm.Caplet(0.05, 1)), "Caplet needs a model of forward rates"),
    (lambda: price(CALL, black_scholes()), "model must be a model.*got European"),
    (lambda: price(product=[CALL, 3]), r"product\[1\] must be a product"),
    (lambda: price(sampler=dm.Plain), "sampler must be.*got the class Plain"),
    (lambda: price(heston(), scheme="QE"), "scheme must be one of 'qe', 'euler'"),
    (lambda: price(key=0.5), "key must be an int or a single JAX key; got 0.5"),
    (lambda: price(key=-1), "key.*got -1"),
    (lambda: price(key=2**64), "key.*got 18446744073709551616"),
    (lambda: price(paths=0), "paths must be a whole number from 1 to"),
    (lambda: price(paths=10.5), "paths.*got 10.5"),
    (lambda: price(paths=2**32), "paths.*to 4,000,000,000; got 4294967296"),
    (lambda: price(paths=10**30), "paths.*to 4,000,000,000"),
    (lambda: price(max_step=0), "max_step.*> 0; got 0"),
    (lambda: price(max_step=1e-12), "max_step = 1e-12.*steps; the limit is 100,000"),
    (lambda: price(heston(), dm.European(100, 1e9)), "steps; the limit is 100,000"),
    (lambda: price(edited(black_scholes(), "vol", -0.2)), "vol = -0.2"),
    (lambda: price(product=edited(CALL, "strike", np.nan)), "strike = nan"),
    (lambda: jax.grad(lambda v: price(black_scholes(vol=v)).value)(-0.2), "vol = -0.2"),
    (lambda: jax.jit(lambda: black_scholes(vol=-0.2))(), "vol = -0.2"),
    (lambda: dm.greeks(black_scholes(), CALL, key=0, method="adjiont"), "mean 'adjoint'"),
    (lambda: dm.integrand(black_scholes(), CALL)(np.zeros(2)), r"z must have shape \(1,\)"),
    (lambda: dm.expectation(jnp.sum, 10**9, key=0), "dim.*to 1,000,000"),
    (lambda: dm.simulate(black_scholes(), [1], key=0, paths=10**9), "at most 536,870,912"),
    (lambda: dm.simulate(black_scholes(), [1], key=0, observe="variance"), "does not simulate"),
    (lambda: price(chunk_size=65536, max_step=1e-5), "chunk_size must be at most 2,684"),
    (lambda: price(product=edited(dm.Portfolio([CALL]), "weights", np.ones(2))), "weights must"),
    (lambda: price(edited(libor(), "forwards", [0.05] * 8)), "forwards must be edited to an array"),
    (lambda: dm.Curve(1, 0.05).discount(-1), "times = -1"),
    (lambda: dm.analytic.black(forward=[1, 2], strike=[1, 2, 3], expiry=1, vol=1), "strike .3,."),
    (lambda: dm.HJM([0.01, -0.01], [0.2], 0.5), r"volatility function.*forwards\[1\] = -0.01"),
    (lambda: dm.FlexCap(0.05, 0, 1, 1.5), "rights must be a whole number; got rights = 1.5"),
    (lambda: dm.Digital(100, 1, pays="stock"), "pays must be one of 'cash', 'asset'"),
    (lambda: dm.Barrier(100, 1, 90, "down-out", monitoring=[1]), "mean 'down-and-out'"),
    (lambda: dm.Barrier(100, 1, 90, "up-and-in", monitoring=[2]), "monitoring must end by expiry"),
    (lambda: dm.YieldSpreadOption(0, 1, 3, 2), "long must be above short"),
    (lambda: dm.LSIS("scale"), "family must be one of"),
    (lambda: dm.LSIS(knots=0), "knots must be a whole number from 1"),
    (lambda: dm.GHS(stratify="mu"), "stratify must be one of 'drift', 'eigenvector'"),
    (lambda: dm.GHS(basis="principal"), "needs knots"),
    (lambda: dm.Sobol(replicates=1), "replicates must be a whole number from 2"),
    (lambda: dm.Stratified([[1, 1], [2, 2]]), "linearly independent"),
    (lambda: dm.Stratified(np.eye(4), 100), "at most 1,048,576 cells"),
    (lambda: price(sampler=dm.Stratified([1, 1])), "direction has dimension 2.*dimension 1"),
    (lambda: price(sampler=dm.Tilt([1, 1])), "shift has dimension 2"),
    (lambda: price(sampler=dm.BarrierTilt()), "needs a knock-in Barrier.*got European"),
    (lambda: price(sampler=dm.GHS(surrogate=dm.European(100, 2))), "no dates beyond"),
    (lambda: price(sampler=dm.LSIS(pilot=2**26), max_step=0.01), "pilot must be at most"),
    (lambda: price(sampler=dm.RobbinsMonro(batch=2**16), max_step=2e-4), "batch must be at most"),
    (lambda: dm.simulate(black_scholes(), [1], key=0, sampler=dm.Tilt(1)), "equal weight"),
    (lambda: price(controls=[3]), r"controls\[0\] must be"),
    (lambda: price(controls=dm.Asian(100, [1])), "must have a closed form"),
    (lambda: price(libor(), dm.Caplet(0.05, 1), controls=dm.Underlying()), "exact martingale"),
    (lambda: price(heston(), controls=dm.European(100, 0.123)), "twin's dates"),
    (lambda: dm.indicator(np.ones(2) > 0), "takes a difference"),
    (lambda: dm.fit(None, black_scholes(), CALL, key=0), "sampler must be.*got NoneType"),
    (lambda: dm.extend.Conditional(1, need="want"), "mean 'wanted'"),
    (lambda: dm.extend.Tenor([0.5, 0]), "accruals must be"),
    (lambda: dm.mlmc_study(black_scholes(), CALL, key=0, tols=[1, 0]), r"tols\[1\].*> 0; got 0"),
    (lambda: price(tol=0), "tol must be finite and > 0; got 0"),
    (lambda: price(tol=0.1, paths=10), "paths or a tolerance, not both"),
    (lambda: price(max_paths=10), "need tol or rtol"),
    (lambda: jax.jit(lambda: price(tol=0.1))(), "loop on the host"),
    (lambda: jax.grad(lambda m: price(m, tol=0.1).value)(black_scholes()), "loop on the host"),
    (lambda: dm.analytic.black(forward=1, strike=1, expiry=1, vol=-1), "vol = -1"),
]


@pytest.mark.parametrize(("attempt", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_refused_with_the_cause(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


@pytest.mark.parametrize(
    "make",
    [
        lambda: black_scholes(vol=20),
        lambda: black_scholes(rate=5),
        lambda: heston(theta=20),
        lambda: libor(vols=np.full(7, 20)),
        lambda: dm.Swaption(5, 1, 1),
        lambda: dm.CVA(CALL, [1], 1.2, 0.4),
    ],
)
def test_percentages_warn_at_the_users_line(make):
    with pytest.warns(dm.DiffmcWarning, match="20% is 0.20") as caught:
        make()
    assert "tests" in caught[0].filename


def test_under_jit_bad_values_are_marked_and_spoil_the_gradient():
    @jax.jit
    def run(vol):
        def value(vol):
            estimate = price(black_scholes(vol=vol), paths=100)
            return estimate.value, estimate

        return jax.grad(value, has_aux=True)(vol)

    gradient, estimate = run(-0.2)
    assert np.isnan([gradient, estimate.value]).all()
    assert estimate.flags == dm.Doubt.INVALID_INPUT
    assert run(3.5)[1].flags & dm.Doubt.IMPLAUSIBLE_INPUT
    assert not run(0.2)[1].doubtful


def test_containers_and_ints_are_accepted_and_copied():
    forwards = np.linspace(0.04, 0.05, 8)
    model = libor(forwards=forwards, accrual=pd.Series([0.5] * 8))
    forwards[:] = 0
    assert eqx.tree_equal(model.forwards, libor(forwards=pd.Series(model.forwards)).forwards)
    assert model.forwards[0] == 0.04
    assert dm.Asian(np.int32(100), range(1, 3)).fixings == (1.0, 2.0)
    assert price(paths=1e3, sampler=dm.Plain()).paths == 1000
