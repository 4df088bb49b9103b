import pickle
import diffmc as dm

dm.setup()
model = dm.Heston(spot=100, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.3, rho=-0.7, rate=0.03)
restored = pickle.loads(pickle.dumps(model))
