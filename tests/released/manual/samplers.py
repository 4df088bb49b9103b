import numpy as np
import diffmc as dm

dm.setup()
model = dm.BlackScholes(spot=100, vol=0.2, rate=0.05)
asian = dm.Asian(strike=110, fixings=np.arange(1, 13) / 12)

print(dm.fit(dm.Auto(), model, asian, key=0))  # what it chose, and the gain that it expects
print(dm.compare([dm.Sobol(), dm.Auto()], model, asian, key=0))
