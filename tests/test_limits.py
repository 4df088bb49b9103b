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


@pytest.mark.skipif(sys.platform != "linux", reason="caps its memory as Linux allows")
def test_what_is_too_large_is_refused_within_a_memory_cap():
    outcomes = fresh_python(f"""
        import resource
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
        import jax.numpy as jnp, numpy as np, diffmc as dm
        dm.setup(cores=2)
        model, call = dm.BlackScholes(100, 0.2, 0.05), dm.European(100, 1)
        def price(model=model, product=call, **settings):
            return dm.price(model, product, key=0, **settings)
        def assets(count, **settings):
            return dm.BlackScholes(np.ones(count), 0.2, 0.05, **settings)
        def curve(count):
            return dm.LiborMarketModel(np.full(count, 0.05), np.full(count - 1, 0.2), 0.01)
        for request in {TOO_LARGE}:
            try:
                eval(request)
                print("accepted", request)
            except ValueError as error:
                print("refused", request, error)
        """).splitlines()
    assert len(outcomes) == len(TOO_LARGE)
    assert [line for line in outcomes if not line.startswith("refused")] == []
