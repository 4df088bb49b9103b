import jax.numpy as jnp
import diffmc as dm

dm.setup()
model = dm.BlackScholes(spot=100, vol=0.2, rate=0.05)
call = dm.European(strike=100, expiry=1)

estimate = dm.price(model, call, key=0, paths=100_000)
low, high = estimate.interval(0.99)
smile = dm.price(model, [dm.European(k, 1) for k in (90, 100, 110)], key=0)  # shared paths

precise = dm.price(model, call, key=0, rtol=1e-5, max_seconds=60)
pooled = dm.merge([dm.price(model, call, key=key) for key in range(3)])

spots = dm.simulate(model, [0.5, 1.0], key=0, paths=1000)  # (paths, dates), and then any assets
spots, deflators = dm.simulate(model, [0.5, 1.0], key=0, observe=["spot", "deflator"])

G = dm.integrand(model, call)
G(jnp.zeros(G.dim))  # one path; z runs step by step, then factor by factor

dm.expectation(lambda z: jnp.exp(z).max(), dim=3, key=0)
