import jax
import diffmc as dm

dm.setup()
model, call = dm.BlackScholes(100, 0.2, 0.05), dm.European(100, 1)

with jax.set_mesh(jax.sharding.Mesh(jax.devices()[:1], ("paths",))):
    dm.price(model, call, key=0)
