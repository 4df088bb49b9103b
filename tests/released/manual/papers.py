import numpy as np
import diffmc as dm

dm.setup()
k = np.arange(1, 82)
vols = 0.2 * np.outer(1 + 0.01 * k[:39], 1 + 0.1 * k[:3])
capriotti = dm.LiborMarketModel(0.05 * (1 + 0.01 * np.arange(40)), vols, accrual=0.25)

factors = dm.factor_loadings(np.exp(-0.0004 * (k - k[:, None]) ** 2), factors=3)
vols = (0.12 + k / 81 * (1 - k / 81) ** 4)[:, None] * factors
ghs = dm.HJM(np.log(150 + 12 * k[:80]) / 100, vols[1:80], accrual=0.25)

caplet = dm.Caplet(0.055, fixing=1)  # a row of Capriotti's Table 3
print(dm.compare([dm.LSIS(knots=1)], capriotti, caplet, key=0, max_step=1 / 12))
