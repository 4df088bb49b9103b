import jax
import jax.numpy as jnp
import numpy as np
import diffmc as dm

dm.setup()
curve = dm.Curve(times=[0.5, 1, 5], rates=[0.02, 0.025, 0.03])
dm.Curve.from_zero_rates([5, 1], [0.03, 0.025])
dm.Curve.from_discounts([1, 5], [0.975, 0.86])
swaps = dm.Curve.from_swaps([1, 2, 5], [-0.002, 0.001, 0.01], period=1)  # par rates, one curve

paid = dm.Dividends(times=[0.25, 0.75], cash=1.5, proportional=0.005)
model = dm.BlackScholes(spot=100, vol=0.2, rate=curve, discrete_dividends=paid)

dm.BlackScholes(100, dm.VolCurve([0.5, 1, 2], [0.25, 0.22, 0.2]), rate=0.03)
dm.BlackScholes(spot=[100, 50], vol=[0.2, 0.3], rate=0.03, correlation=0.6)

quotes = dm.ImpliedSurface(
    expiries=[0.5, 0.5, 0.5, 1, 1],
    strikes=[90, 100, 110, 85, 115],
    vols=[0.22, 0.2, 0.19, 0.23, 0.19],
)
local = dm.LocalVol(spot=100, vol=quotes, rate=0.02)
dm.LocalVol(100, dm.VolGrid(times=[0, 1], spots=[80, 120], vols=[[0.3, 0.2], [0.25, 0.2]]), 0.02)
dm.LocalVol(100, lambda spot, time: 2 / jnp.sqrt(spot), 0.02)

def drift(x, t, p):
    return jnp.array([p["rate"] * x[0], -p["pull"] * x[1]])


def diffusion(x, t, p):
    return jnp.array([p["vol"] * jnp.exp(x[1]) * x[0], p["vol_of_vol"]])


params = {"rate": 0.03, "vol": 0.2, "pull": 1.0, "vol_of_vol": 0.5}
scott = dm.SDE(drift, diffusion, [100, 0], params, correlation=-0.6, rate=0.03, asset=0)
dm.price(scott, dm.European(100, 1), key=0, scheme="milstein")

dates = np.array([0, 0.5, 1, 2, 3, 4, 5])
left = dates[1:-1]  # about the time to fixing, for each row of vols
loadings = dm.factor_loadings(np.exp(-0.1 * abs(left - left[:, None])), factors=2)
vols = dm.abcd_vols(left, a=0.02, b=0.1, c=0.7, d=0.15)[:, None] * loadings
libor = dm.LiborMarketModel(swaps.forwards(dates), vols, accrual=np.diff(dates), shift=0.02)

def decaying(level, decay, time, fixing, forward):
    return level * jnp.exp(-decay * (fixing - time))


gaussian = dm.HJM(np.full(20, 0.02), jax.tree_util.Partial(decaying, 0.01, 0.1), accrual=0.25)

price = dm.analytic.black(forward=0.05, strike=0.055, expiry=2, vol=0.2)
dm.analytic.implied_vol(price=price, forward=0.05, strike=0.055, expiry=2, quoted_as="normal")
dm.closed_form(libor, dm.Swaption(0.01, expiry=2, tenor=3))
