import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.stats import norm, poisson

import diffmc as dm
from diffmc.models.jumps import poisson_counts
from tests.helpers import JUMPS, assert_agrees, bates, market_of, merton, reference_prices


def test_counts_are_poissons_quantiles():
    means, normals = np.array([[0], [0.01], [3], [900.0]]), np.linspace(-5, 5, 101)
    found = poisson_counts(jax.numpy.asarray(means), np.tile(normals, (4, 1)))
    np.testing.assert_array_equal(found, poisson.ppf(norm.cdf(normals), means))


def test_mertons_reference_prices():
    rows = reference_prices("merton")
    options = [dm.European(row["strike"], row["maturity"], row["kind"]) for row in rows]
    for i, row in enumerate(rows):
        model = dm.Merton(**market_of(row), **{name: row[name] for name in JUMPS})
        assert dm.closed_form(model, options)[i] == pytest.approx(row["check"], abs=1e-8)
        found = dm.price(model, options, key=i)
        assert_agrees((found.value[i], found.stderr[i]), row["check"], cap=0.02)


@pytest.mark.parametrize("model", [merton(), bates()], ids=["merton", "bates"])
def test_greeks_match_the_fourier_ones_the_intensitys_too(model):
    option = dm.European(95, 0.5, "put")
    exact, gradient = jax.value_and_grad(dm.closed_form)(model, option)
    risk, gradient = dm.greeks(model, option, key=0, paths=2**18), ravel_pytree(gradient)[0]
    assert_agrees(risk.price, exact, cap=5e-3, bias=2e-3)
    assert_agrees(risk._flat, gradient, cap=0.01 * abs(gradient) + 0.01, bias=0.005 * abs(gradient))
