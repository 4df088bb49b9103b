import jax
import jax.numpy as jnp
import numpy as np
import diffmc as dm

dm.setup()
options = [dm.European(strike, expiry) for expiry in (0.5, 1) for strike in (90, 100, 110)]
vols = [0.23, 0.21, 0.195, 0.225, 0.21, 0.198]
start = dm.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.3, rate=0.02)

fit = dm.calibrate(start, options, vols, free=["v0", "theta", "rho"], quoted_as="black", key=0)
print(fit)
fit.model, fit.residuals, fit.stderr, fit.status

def flat(p):
    return dm.Heston(100, p["level"] ** 2, 2, p["level"] ** 2, 0.3, p["rho"], 0.02)


settings = {"quoted_as": "black", "pricer": "closed_form", "bounds": {"rho": (-1, 1)}}
dm.calibrate(flat, options, vols, start={"level": 0.2, "rho": 0}, **settings).params

dm.quote_risk(fit, dm.Asian(100, [0.5, 1]), key=0)  # a vega for each quoted vol

import optax
import optimistix
import scipy.optimize

market = dm.closed_form(dm.BlackScholes(100, 0.25, 0.02), options)


def residuals(x, _=None):
    return dm.price(dm.BlackScholes(100, x[0], 0.02), options, key=0, paths=4096).value - market


x = jnp.array([0.1])
scipy.optimize.least_squares(jax.jit(residuals), x, jax.jit(jax.jacfwd(residuals)), (0, np.inf))
optimistix.least_squares(residuals, optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6), x)

adam, gradient = optax.adam(0.02), jax.jit(jax.grad(lambda x: (residuals(x) ** 2).sum()))
state = adam.init(x)
for _ in range(100):
    updates, state = adam.update(gradient(x), state)
    x = optax.apply_updates(x, updates)
