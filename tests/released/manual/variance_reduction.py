import jax
import numpy as np
import diffmc as dm

dm.setup()
model = dm.BlackScholes(spot=100, vol=0.2, rate=0.05)
asian = dm.Asian(strike=120, fixings=np.arange(1, 13) / 12)

fitted = dm.fit(dm.LSIS(knots=3, stratify="drift"), model, asian, key=0)
print(fitted)  # the proposal, its variance ratio on fresh draws, and the work done
fitted.shift, fitted.direction, fitted.variance_ratio
dm.price(model, asian, key=1, sampler=fitted)

def sample(params, x):
    return params["mean"] + x


def log_density(params, z):
    return jax.scipy.stats.norm.logpdf(z, params["mean"]).sum()


uniform_shift = dm.Density(sample, log_density, params={"mean": 0.0})
dm.price(model, asian, key=0, sampler=dm.LSIS(uniform_shift))

dm.greeks(model, asian, key=0, controls=[dm.Twin(), dm.Underlying()])
