import jax
import diffmc as dm

dm.setup()  # float64, and every core

model = dm.Heston(spot=100, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.3, rho=-0.7, rate=0.03)
option = dm.Asian(strike=100, fixings=[0.25, 0.5, 0.75, 1.0])

print(dm.price(model, option, key=0))  # value, standard error and interval
print(dm.greeks(model, option, key=0))  # a derivative and its error for every parameter
jax.grad(lambda m: dm.price(m, option, key=0).value)(model)
