import jax
import diffmc as dm

dm.setup()  # float64, and every core; call it before making a model

model = dm.BlackScholes(spot=100, vol=0.2, rate=0.05)
option = dm.Asian(strike=100, fixings=[0.25, 0.5, 0.75, 1.0])

estimate = dm.price(model, option, key=0)
estimate.value, estimate.stderr, estimate.interval(0.95)

risk = dm.greeks(model, option, key=0)
risk.value.spot, risk.stderr.spot  # delta and its error
print(risk)  # a table of them all

import equinox as eqx

stressed = eqx.tree_at(lambda m: m.vol, model, 0.3)
dm.price(stressed, option, key=0)

def capped_gain(spots):
    return dm.positive(spots[-1] - spots[0]) * dm.indicator(130 - spots[-1])


dm.greeks(model, dm.Payoff(capped_gain, dates=[0.5, 1.0]), key=0)
