import numpy as np
import diffmc as dm

dm.setup()
model = dm.BlackScholes(spot=36, vol=0.2, rate=0.06)
put = dm.Bermudan(dm.European(40, 1, "put"), dates=np.arange(1, 13) / 12)

fitted = dm.fit_exercise(model, put, key=0)  # price would fit the same policy itself
low = dm.price(model, fitted, key=1)
high = dm.upper_bound(model, fitted, key=1)
