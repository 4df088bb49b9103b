import jax
import diffmc as dm

dm.setup()
model = dm.BlackScholes(spot=100, vol=0.2, rate=0.05)
call = dm.European(strike=100, expiry=1)

risk = dm.greeks(model, call, key=0, terms=True)
risk.price  # an Estimate
risk.value.vol, risk.stderr.vol  # shaped like the model
risk.terms.value.strike  # shaped like the product
risk.to_frame()  # pandas, by label

dm.hessian(model, call, wrt=["spot", "vol"], key=0)  # gamma, vanna and volga
dm.theta(model, call, key=0)

def corridor(spots):
    return dm.indicator(spots - 90).prod() * dm.positive(110 - spots[-1])


dm.greeks(model, dm.Payoff(corridor, [0.5, 1]), key=0)

def value(vol):
    return dm.price(dm.BlackScholes(100, vol, 0.05), call, key=0).value


vega = jax.jit(jax.grad(value))
vega(0.2), vega(0.3)  # one compilation
