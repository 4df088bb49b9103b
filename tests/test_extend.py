"""Models and samplers as a user would write them, slips included."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmc as dm
from diffmc import extend
from tests.helpers import assert_agrees, black_scholes

pytestmark = pytest.mark.quick


class Slipping(extend.Sampler):
    slip: Callable = extend.static()

    def layout(self, paths):
        return extend.Layout(paths, 1)

    def draw(self, key, space, block):
        return self.slip(key, extend.normals(key, block.paths, space.dim))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda key, x: x, "must be Draws"),
        (lambda key, x: extend.Draws(x.T), "must give z the shape"),
        (lambda key, x: extend.Draws(x + 0.5, -0.5 * x - 0.125), "Sum over the first axis"),
        (lambda key, x: extend.Draws(jax.random.normal(key, x.shape)), "repeat the same draws"),
    ],
)
def test_a_samplers_slips_are_refused(slip, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dm.price(black_scholes(), dm.Asian(100, [0.5, 1]), key=0, sampler=Slipping(slip))


def test_a_sampler_may_replay_a_chosen_path():
    replay = Slipping(lambda key, x: extend.Draws(jnp.ones(x.shape)))
    spots = dm.simulate(black_scholes(), 1, key=0, paths=2, sampler=replay)
    np.testing.assert_allclose(spots, 100 * np.exp(0.03 + 0.2), rtol=1e-14)


class NormalForward(extend.Model):
    """Every fixing is one normal rate, and nothing is discounted."""

    level: jax.Array = extend.number()
    vol: jax.Array = extend.number(at_least=0)
    from_self: bool = extend.static()

    observables = (extend.Forward, extend.Deflator)
    schemes = ("exact",)

    @property
    def tenor(self):
        return extend.Tenor([0.5] * 4)

    def discretise(self, requests, stepping):
        grid = stepping.grid(np.concatenate([request.date.ravel() for request in requests]))

        def run(coefficients, z):
            level, vol = coefficients
            moves = jnp.pad(np.sqrt(grid.dt)[:, None] * z[:, 0], ((1, 0), (0, 0)))
            path = level + (self.vol if self.from_self else vol) * moves.cumsum(0)
            return [
                path[grid.index(request.date)]
                if isinstance(request, extend.Forward)
                else jnp.ones((*request.date.shape, 1))
                for request in requests
            ]

        return extend.Simulation(grid, 1, (self.level, self.vol), run)


def test_a_users_rate_model_prices_a_caplet():
    risk = dm.greeks(NormalForward(0.03, 0.01, False), dm.Caplet(0.03, 1), key=0)
    vega = 0.5 / np.sqrt(2 * np.pi)
    assert_agrees(risk.price, 0.01 * vega, cap=1e-6)
    assert_agrees((risk.value.vol, risk.stderr.vol), vega, cap=1e-4)


@pytest.mark.parametrize("method", ["adjoint", "forward", "bump"])
def test_a_parameter_read_from_self_is_refused(method):
    with pytest.raises(TypeError, match="from its coefficients"):
        dm.greeks(NormalForward(0.03, 0.01, True), dm.Caplet(0.03, 1), key=0, method=method)


def test_a_count_of_fixings_warns():
    with pytest.warns(dm.DiffmcWarning, match="one fixing in 12 years"):
        dm.Asian(100, 12)


class Peeking(extend.Product):
    dates: tuple[float, ...] = extend.dates()
    pays: Callable = extend.static()

    def schedule(self, model):
        return extend.Schedule(extend.Spot(self.dates), self.dates[-1])

    def cashflows(self, spots):
        return self.pays(self, spots)


@pytest.mark.parametrize(
    "product", [dm.Payoff(lambda s: s[2], [1, 2]), Peeking([1, 2], lambda _, s: s[2])]
)
def test_an_index_past_the_last_date_is_refused(product):
    with pytest.raises(IndexError, match="out of bounds"):
        dm.price(black_scholes(), product, key=0)


@pytest.mark.parametrize("read", [len, bool, jnp.array, np.array, lambda x: x[0], lambda x: 2 * x])
def test_cashflows_is_told_that_it_cannot_read_the_dates(read):
    with pytest.raises(TypeError, match="only schedule may read"):
        dm.price(black_scholes(), Peeking([1, 2], lambda own, s: s[0] * read(own.dates)), key=0)
