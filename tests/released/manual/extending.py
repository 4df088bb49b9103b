import jax
import jax.numpy as jnp
import numpy as np
import diffmc as dm
from diffmc import extend

dm.setup()


class TargetForward(extend.Product):
    strike: jax.Array = extend.number(above=0)
    target: jax.Array = extend.number(above=0)
    dates: tuple[float, ...] = extend.static()

    def schedule(self, model):
        return extend.Schedule(observe=extend.Spot(self.dates), payments=self.dates)

    def cashflows(self, spots):
        def settle(gained, spot):
            gain, loss = dm.positive(spot - self.strike), dm.positive(self.strike - spot)
            alive = dm.indicator(self.target - gained)
            return gained + gain, alive * (gain - 2 * loss)

        return jax.lax.scan(settle, 0.0, spots)[1]


forward = TargetForward(strike=98, target=20, dates=(0.25, 0.5, 0.75, 1.0))
dm.greeks(dm.BlackScholes(100, 0.2, 0.05), forward, key=0, terms=True)

class Bachelier(extend.Model):
    """A normal asset, with no interest."""

    spot: jax.Array = extend.number()
    vol: jax.Array = extend.number(at_least=0)

    observables = (extend.Spot, extend.Deflator)
    schemes = ("exact",)

    def discretise(self, requests, stepping):
        dates = np.concatenate([request.date.ravel() for request in requests])
        grid = stepping.grid(dates)

        def run(coefficients, z):  # z is (steps, factors, paths)
            spot, vol = coefficients
            moves = jnp.pad(np.sqrt(grid.dt)[:, None] * z[:, 0], ((1, 0), (0, 0)))
            path = spot + vol * moves.cumsum(0)
            return [
                path[grid.index(request.date)]
                if isinstance(request, extend.Spot)
                else jnp.ones((*request.date.shape, 1))
                for request in requests
            ]

        return extend.Simulation(grid, factors=1, coefficients=(self.spot, self.vol), run=run)


dm.greeks(Bachelier(100, 20), forward, key=0)

class Wide(extend.Sampler):
    """Normals with a larger standard deviation."""

    scale: float

    def layout(self, paths):
        return extend.Layout(replicates=paths, size=1)

    def draw(self, key, space, block):
        x = extend.normals(key, block.paths, space.dim)  # (dim, *block.shape)
        z = self.scale * x
        return extend.Draws(z, (jnp.log(self.scale) + (x**2 - z**2) / 2).sum(0))


dm.price(Bachelier(100, 20), forward, key=0, sampler=Wide(1.3))
