import sys

import pytest

from tests.helpers import fresh_python

pytestmark = pytest.mark.quick

TOO_LARGE = [
    "price(paths=2**32)",
    "price(max_step=1e-9)",
    "price(chunk_size=65536, max_step=1e-5)",
    "price(product=dm.Asian(100, np.arange(1, 10**6) / 10**6))",
    "price(assets(2000), dm.Rainbow(1, 1, 'max'), max_step=1e-3)",
    "price(assets(10**5, correlation=0.5), dm.Rainbow(1, 1, 'max'))",
    "price(curve(20_000), dm.Caplet(0.05, 199))",
    "price(curve(20_000), dm.Cap(0.05, 0, 199))",
    "price(curve(20_000), [dm.Swaption(0.05, t, 199 - t) for t in range(199)])",
    "price(curve(20_000), dm.Bermudan(dm.Swaption(0.05, 1, 198), np.arange(100, 19_000) / 100))",
    "price(product=dm.Payoff(jnp.sum, [1], splits=10**9))",
    "price(product=dm.Bermudan(call, np.arange(1, 1001) / 1000, pilot=2**24))",
    "price(product=dm.American(call, steps=10_000))",
    "price(product=dm.CVA(call, np.arange(1, 20_000) / 20_000, 0.02, 0.4, pilot=64))",
    "price(sampler=dm.LSIS(pilot=2**26), max_step=0.01)",
    "price(sampler=dm.Auto(pilot=2**26), max_step=0.01)",
    "price(sampler=dm.GHS(knots=50_000), max_step=1e-5)",
    "price(sampler=dm.Sobol(order='principal'), max_step=1e-5)",
    "price(sampler=dm.Stratified(np.eye(4), 100))",
    "price(sampler=dm.Sobol(2**20), paths=4 * 10**9)",
    "dm.greeks(curve(20_000), [dm.Caplet(0.05, 0.01)] * 2000, key=0)",
    "dm.hessian(curve(20_000), dm.Caplet(0.05, 0.01), wrt='vols', key=0)",
    "dm.simulate(model, [1], key=0, paths=10**9)",
    "dm.simulate(curve(20_000), np.arange(19_000) / 100, key=0, paths=2)",
    "dm.expectation(jnp.sum, 10**9, key=0)",
    "dm.expectation(lambda z: jnp.outer(z, z), 10**5, key=0)",
    "dm.mlmc(model, call, key=0, tol=1, max_level=40)",
    "dm.upper_bound(model, dm.Bermudan(call, np.arange(1, 10**5) / 10**5), key=0, inner=2**16)",
]

# With what each message must say.
NAMED = {
    "dm.Assets([model] * 10**5, 0.5)": "64 models",
    "price(dm.Assets([heston()] * 8, 0.5), dm.Rainbow(1, 1, 'max'), max_step=1e-5)": "normals",
    "price(dm.Quanto(assets(10**5), 0.02, 0.1, 0.3), dm.Rainbow(1, 1, 'max'))": "4,096 assets",
    "dm.BlackScholes(np.ones(10**5), 0.2, rates)": "4,096 assets",
    "price(dm.HullWhite(0.03, dates(1000), 0.001), swap)": "32 factors",
    "price(rates, swap, max_step=1e-300)": "1e+301 steps",
    "price(heston(pieces(200_000)))": "200,000 steps",
    "price(dm.RoughBergomi(100, 0.04, 1.5, 0.1, -0.7, 0), max_step=1e-9)": "max_step",
    "price(dm.SABR(100, 0.2, 1, 0.3, 0), dm.European(100, 1e9))": "steps",
    "price(dm.StochasticLocalVol(heston(), grid(50_000, 2)), max_step=2e-5)": "VolGrid",
    "price(dm.StochasticLocalVol(heston(), grid(2, 50_000)), max_step=2e-5)": "VolGrid",
    "leverage(particles=10**9)": "particles",
    "leverage(particles=2**20, max_step=1e-3)": "particles",
    "leverage(max_step=1e-9)": "max_step",
    "leverage(horizon=1e300)": "1e+300 years",
    "leverage(spots=dates(10**6))": "4,096 nodes",
    "leverage(pieces(30_000), particles=1024)": "1,024 times",
    "leverage(surface=grid(2, 10**5), particles=1024, max_step=1 / 2000)": "VolGrid",
    "dm.American(call, steps=10**9)": "steps",
    "price(assets(1, discrete_dividends=dm.Dividends(dates(30_000), 1e-6)), best)": "dividends",
    "price(rates, dm.Bermudan(often, np.arange(5000) / 100))": "5,000 exercise dates",
    "price(product=dm.Cancellable(call, dates(200_000)))": "200,000 steps",
    "price(rates, dm.Cancellable(long, 50 * dates(10_000)))": "50,000 payments",
    "cva(model, dm.Payoff(jnp.sum, dates(50_000)), 50_000)": "50,000 observations",
    "cva(model, dm.Portfolio([dm.Asian(100, [0.5, 1])] * 2000), 90_000)": "2,000 products",
    "cva(rates, swap, 200_000)": "steps",
    "cva(rates, swap, 50_000, pieces(50_000))": "hazard",
    "cva(rates, dm.Portfolio([dm.Swap(0.03, 0, 1)] * 1000), 90_000)": "running periods",
    "cva(rates, dm.Portfolio([long] * 2000), 10)": "product(s)",
    "cva(curve(20_000), dm.Swap(0.05, 0, 199), 50_000)": "19,900 periods",
    "dm.exposure(model, call, [0.5], key=0, paths=10**10)": "paths",
    "dm.exposure(model, call, dates(100), key=0, pilot=2**24)": "pilot",
    "price(rates, dm.Portfolio([long] * 2000))": "product(s)",
    "price(rates, dm.Swap(0.03, 0, 1e300))": "4e+300 periods",
    "price(rates, dm.Swap(0.03, 0, 10, period=1e-320))": "periods",
    "price(dm.HullWhite(0.03, 0.1, 0.01, 1e-9), dm.Cap(0.03, 0, 10))": "accrual",
    "dm.as_of(dm.Swap(0.03, '2020-01-01', 10, float_period=1e-9), today)": "float_period",
    "dm.as_of(dm.Swap(0.03, '2020-01-01', 1e30, float_period=0.25), today)": "10,000 years",
    "chain(20_000, 3)": "1,024 expiries",
    "chain(1, 10**5)": "quotes of one expiry",
    "surface(1000, 3)": "256 expiries",
    "surface(1, 10**5)": "quotes of one expiry",
    "dm.market.swap_curve(['50Y'] * 10**5, np.zeros(10**5), today=today, index='SOFR')": "tenors",
    "dm.Curve.from_swaps([1, 30], [0.03, 0.03], period=1e-9)": "periods of 1e-09",
    "dm.load(huge)": "bytes",
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps its memory as Linux allows")
def test_what_is_too_large_is_refused_within_a_memory_cap(tmp_path):
    with (huge := tmp_path / "huge.json").open("wb") as file:
        file.truncate(2**32)  # it is sparse, and takes no room
    causes = dict.fromkeys(TOO_LARGE, "") | NAMED
    outcomes = fresh_python(f"""
        import resource
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
        import jax.numpy as jnp, numpy as np, diffmc as dm
        dm.setup(cores=2)
        model, call = dm.BlackScholes(100, 0.2, 0.05), dm.European(100, 1)
        rates, swap = dm.HullWhite(0.03, 0.1, 0.01), dm.Swap(0.03, 0, 10)
        long, best = dm.Swap(0.03, 0, 50, float_period=0.001), dm.American(dm.Rainbow(1, 1, "max"))
        often = dm.Swaption(0.03, 0, 50, float_period=0.01)
        today, huge = np.datetime64("2026-01-30"), {str(huge)!r}
        def price(model=model, product=call, **settings):
            return dm.price(model, product, key=0, **settings)
        def assets(count, **settings):
            return dm.BlackScholes(np.ones(count), 0.2, 0.05, **settings)
        def curve(count):
            return dm.LiborMarketModel(np.full(count, 0.05), np.full(count - 1, 0.2), 0.01)
        def dates(count):
            return np.arange(1, count + 1) / count
        def pieces(count):
            return dm.Piecewise(dates(count), np.full(count, 0.04))
        def heston(theta=0.04):
            return dm.Heston(100, 0.04, 1.5, theta, 0.3, -0.7, 0.03)
        def grid(times, spots):
            return dm.VolGrid(dates(times), 200 * dates(spots), np.full((times, spots), 0.2))
        def leverage(theta=0.04, surface=grid(2, 2), **settings):
            return dm.fit_leverage(heston(theta), surface, key=0, **settings)
        def cva(model, product, count, hazard=0.02):
            return price(model, dm.CVA(product, dates(count), hazard, 0.4))
        def chain(expiries, strikes):
            days, levels = np.indices((expiries, strikes)).reshape(2, -1) + 1
            table = dict(expiry=today + days.astype("m8[D]"), strike=levels, kind="call", price=1)
            return dm.market.Chain(table, today=today)
        def surface(expiries, strikes):
            quotes = dates(expiries), 100 + dates(strikes), np.full((expiries, strikes), 0.2)
            return dm.market.fit_surface(dm.market.Chain.from_vols(*quotes, spot=100))
        for request in {list(causes)}:
            try:
                eval(request)
                print("accepted")
            except ValueError as error:
                print("refused", error)
        """).splitlines()
    assert [
        (request, line)
        for (request, cause), line in zip(causes.items(), outcomes, strict=True)
        if not (line.startswith("refused") and cause in line)
    ] == []
