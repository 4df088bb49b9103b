import diffmc as dm

dm.setup()
model = dm.BlackScholes(spot=100, vol=0.2, rate=0.05)
spread = dm.Portfolio([dm.European(100, 1), dm.European(110, 1)], weights=[1, -1])
dm.price(model, [spread, dm.Asian(100, [0.5, 1], past=[97])], key=0)

dm.Barrier(100, 1, barrier=90, knock="down-and-out")
dm.Lookback(None, 1, extreme=95)
dm.Asian(100, expiry=1)
dm.Asian(100, expiry=0.5, start=-0.5, past=103)  # half a year in, with an average of 103 so far

assets = dm.BlackScholes(spot=[100, 48], vol=[0.2, 0.3], rate=0.03, correlation=0.5)
note = dm.Autocallable(
    reference=[100, 50], dates=[0.5, 1, 1.5, 2], coupon=0.04, coupon_barrier=0.8, knock_in=0.6
)
dm.price(assets, note, key=0)

def cliquet(spots, params):
    return dm.positive(spots[1:] / spots[:-1] - params["strike"]).sum()


dm.price(model, dm.Payoff(cliquet, dates=[0, 0.25, 0.5, 0.75, 1], params={"strike": 1.02}), key=0)
